// What is missing from the recovered state, and giving it up.

#include <algorithm>

#include "fs/meta/keys.h"
#include "fs/meta/meta_state.h"
#include "fs/meta/remains.h"

namespace mendfs {

namespace {

// The newest that is whole, or else the newest. Records of two states would contradict each other
// unnoticed. Null if there is none.
std::shared_ptr<RecordSource> best_older_state(const auto& copies) {
  std::shared_ptr<RecordSource> newest;
  for (const auto& [commit, sources] : copies) {
    auto state = mosaic_of(sources);
    const KeyRanges gaps = find_gaps(*state);
    if (gaps.empty()) return state;
    if (!newest) newest = patch(state, gaps, nullptr);
  }
  return newest;
}

}  // namespace

const MetaLoss& MetaStore::loss() const { return state_->loss; }

void MetaStore::note_older(const std::string& evidence) {
  if (!std::exchange(state_->loss.older, true)) state_->loss.cause = evidence;
}

void MetaStore::look_for_gaps() {
  State& state = *state_;
  require(!state.started);
  if (std::exchange(state.scanned, true)) return;
  if (state.all_replicas().empty() || !find_gaps(*state.last_commit(true)).empty()) {
    state.take_replicas_apart();
    state.loss.gaps = find_gaps(*state.fallback);
  }
  if (!state.loss.gaps.empty() && state.loss.cause.empty()) {
    state.loss.cause = state.describe_damage("some records are in no replica of the metadata");
  }
}

// Starts again with every replica among the remains. RocksDB fails a scan near a bad block even
// where the log has the record, and a replica that the labels do not name may fill a gap.
void MetaStore::State::take_replicas_apart() {
  const MutexLock checkpointing(checkpoint_mutex);
  const MutexLock lock(commit_mutex);
  const Replicas whole = all_replicas();
  if (whole.empty()) return;
  for (const auto& replica : whole) {
    const MutexLock list(list_mutex);
    if (!replica->intact()) unopened.push_back({replica->disk().id(), replica->failure().what()});
  }
  install({}, acknowledged);
  Remains remains(members,
                  [this](DiskId id) { return options_for(id, ReplicaOptions::Mode::tables); });
  for (const auto& disk : online_disks(members)) remains.take_all(disk->id());
  fallback->drop_replicas();
  older_copies.clear();
  for (const auto& replica : whole) {
    if (replica->number() == acknowledged) fallback->add(replica);
  }
  const int64_t time = loss.time;
  fall_back_on(remains, find_checkpoints(members));
  loss.time = time;
}

void MetaStore::salvage(const std::function<void(const Gaps&)>& mend) {
  State& state = *state_;
  look_for_gaps();
  state.take_replicas_apart();
  std::shared_ptr<RecordSource> older;
  if (!state.loss.gaps.empty()) {
    older = best_older_state(state.older_copies);
    const MutexLock view(state.view_mutex);
    state.forget_reads();
    state.fallback->fill(state.loss.gaps, older);
  }
  state.gaps_generation = 0;
  state.salvage = State::Salvage::running;
  mend({.ranges = state.loss.gaps,
        .get_certain =
            [&](std::string_view key, std::optional<std::string>& value) {
              return state.fallback->get_certain(key, value);
            },
        .older =
            [&](std::string_view key) {
              std::optional<std::string> value;
              return older && older->get(key, value) ? value : std::nullopt;
            }});

  // The mended state is a commit of its own, above all that the members may hold.
  const uint64_t number =
      std::max(state.highest_seen + 1,
               first_commit_of(state.members.stamp().epoch + 1, state.members.keys() != nullptr));
  Txn(*this).put(key_in(Table::abandoned).u64(number).take(),
                 Encoder().u64(state.acknowledged).take());
  state.salvage = State::Salvage::done;
  const MutexLock lock(state.commit_mutex);
  const MutexLock view(state.view_mutex);
  state.forget_reads();
  state.fallback->start_from(std::exchange(state.dirty, {}));
  state.dirty_bytes = 0;
  state.acknowledged = state.attempted = number;
}

}  // namespace mendfs
