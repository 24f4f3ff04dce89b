// Decides when a checkpoint is due, and what goes into it.

#include <algorithm>

#include "base/log.h"
#include "fs/meta/meta_state.h"

namespace mendfs {
namespace {

using namespace std::chrono_literals;

constexpr auto kCheckpointInterval = 5min;
constexpr auto kCheckpointRetry = 1min;
// Of changes in memory.
constexpr size_t kCheckpointBytes = 16 * kMiB;
constexpr size_t kQuickCheckpointBytes = kMiB;
// If no member takes a checkpoint, the changes are given up here, and a scan finds them again.
constexpr size_t kMostKeptChanges = 500'000;

bool adds_nothing(const CheckpointHead& head, const CheckpointHead& last) {
  return head.closed == Stamp{} && head.commit == last.commit &&
         std::ranges::equal(head.runs, last.runs, {}, &Run::id, &Run::id);
}

void add_run(std::vector<Run>& runs, RunWriter& writer) {
  if (!writer.empty()) runs.push_back(writer.finish());
}

// Returns the disks that have taken it, and why the hard disks did not, if none of them has.
std::pair<Disks, Error> install_by_kind(const Members& members, const Disks& disks,
                                        const Checkpoint& checkpoint) {
  Disks holders;
  Error refusal(EIO, "no disk is online");
  for (const bool ssd : {true, false}) {
    Disks kind = disks;
    std::erase_if(kind, [&](const auto& disk) { return disk->is_ssd() != ssd; });
    if (kind.empty()) continue;
    try {
      std::ranges::copy(install_checkpoint(members, kind, checkpoint), std::back_inserter(holders));
    } catch (const Error& error) {
      rethrow_shortage(error);
      refusal = error;
    }
  }
  if (holders.empty()) throw Error(refusal);
  return {holders, refusal};
}

// Writes what makes a checkpoint's records those of a scan.
class Differ {
 public:
  Differ(const RunReaders& runs, RunWriter& out) : old_(runs, false), out_(out) {
    old_.seek({}, {});
  }

  // False if the checkpoint cannot be read.
  bool take(const Changes& records, bool last) {
    for (const auto& [key, value] : records) {
      erase_below(key);
      const bool known = old_.valid() && old_.key() == key;
      if (!known || old_.value() != value) out_.add(key, value);
      if (known) old_.next();
    }
    if (last) erase_below({});
    return !old_.failed();
  }

 private:
  void erase_below(std::string_view end) {
    for (; old_.valid() && is_below(old_.key(), end); old_.next()) {
      out_.add(old_.key(), std::nullopt);
    }
  }

  RunMerger old_;
  RunWriter& out_;
};

}  // namespace

// For when the changes since the checkpoint are not known, as after a crash. Commits go on during
// the scan, so its runs are one state only together with the changes that the fallback has.
std::vector<Run> MetaStore::State::catch_up_by_scan(const Reach& reach) {
  const bool anew = rewrite_checkpoint || !checkpoint;
  std::vector<Run> runs = anew ? std::vector<Run>() : checkpoint->head().runs;
  RunWriter writer(disks_in(reach), members.keys());
  Differ differ(anew ? RunReaders() : checkpoint->runs(), writer);
  for (std::optional<std::string> from = ""; from;) {
    MutexLock lock(commit_mutex);
    const Chunk chunk = read_chunk(*from);
    lock.unlock();
    from = chunk.next;
    if (differ.take(chunk.records, !from)) continue;
    rewrite_checkpoint = true;
    return catch_up_by_scan(reach);
  }
  add_run(runs, writer);
  return runs;
}

void MetaStore::State::write_checkpoint(const Stamp& closed, const Reach& reach) {
  const Stopwatch watch(checkpoint_cost);
  if (stranded()) fail(EIO, "too many disks are missing: {}", members.describe_missing());
  if (checkpoint_is_out_of_reach()) rewrite_checkpoint = true;
  const auto builds_on_last = [&, damaged = rewrite_checkpoint] {
    const MutexLock lock(commit_mutex);
    // While records are lost, a damaged checkpoint is better than none.
    return fallback->has_checkpoint() && (!damaged || gaps_generation == members.generation());
  };
  const bool scan = !builds_on_last();
  MutexLock list(list_mutex);
  const bool reshaped = schedule.generation != members.generation();
  if (!scan && closed == Stamp{} && lag.common_commit == acknowledged && !reshaped) return;
  list.unlock();
  const Wakefulness::Checkpointing unnoticed(wakefulness, disks_in(reach));
  // What a mount or a change of the members has asked of the disks calls for nothing more.
  if (reshaped) wakefulness.forget();
  CheckpointHead head{.closed = closed,
                      .runs = scan ? catch_up_by_scan(reach) : checkpoint->head().runs};
  const Changes* changes = nullptr;
  {
    const MutexLock lock(commit_mutex);
    const MutexLock view(view_mutex);
    forget_reads();
    changes = &fallback->freeze();
    head.commit = acknowledged;
    written_at_checkpoint = written_at_commit;
    head.time = time().unix_seconds();
  }
  RunWriter writer(disks_in(reach), members.keys());
  for (const auto& [key, value] : *changes) writer.add(key, value);
  add_run(head.runs, writer);
  publish_checkpoint(std::move(head), reach);
  if (scan) rewrite_checkpoint = false;
}

// The head must hold the changes that the fallback has frozen.
void MetaStore::State::publish_checkpoint(CheckpointHead head, const Reach& reach) {
  head.revision = ++revision;
  // Then only the members that lack it need a write.
  if (checkpoint && adds_nothing(head, checkpoint->head())) head = checkpoint->head();
  const uint64_t generation = members.generation();
  const auto next = std::make_shared<Checkpoint>(members, std::move(head), checkpoint.get());
  const auto [holders, refusal] = install_by_kind(members, disks_in(reach), *next);
  checkpoint = next;
  weigh_checkpoint(next->head());
  {
    Changes spent;  // Freed without the locks.
    const MutexLock lock(commit_mutex);
    const MutexLock view(view_mutex);
    forget_reads();
    spent = fallback->restart(next);
  }
  prune_checkpoints(holders, next->head());

  const bool on_hard_disks = !std::ranges::all_of(holders, &Disk::is_ssd);
  const bool common = reach.all && on_hard_disks;
  const Instant now = time().now();
  const MutexLock list(list_mutex);
  schedule = {.state = {.time = next->head().time},
              .commit = next->head().commit,
              .unfinished = first_run_to_merge(next->head().runs).has_value(),
              .generation = common ? generation : schedule.generation,
              .last = on_hard_disks ? now : schedule.last};
  for (const auto& disk : holders) schedule.state.holders.push_back(disk->id());
  if (on_hard_disks) {
    lag.commit = schedule.commit;
    lag.time = schedule.state.time;
    lag.written = written_at_checkpoint;
  }
  if (common) {
    lag.common_commit = schedule.commit;
    lag.since.reset();
  }
  if (reach.all || on_hard_disks) lag.refused = !on_hard_disks;
  // A checkpoint on SSDs alone must not let shards be unlinked.
  if (reach.all && !common) throw Error(refusal);
}

// Follows write_checkpoint().
void MetaStore::State::merge_runs(const Reach& reach) {
  if (const auto first = first_run_to_merge(checkpoint->head().runs))
    merge_runs_from(*first, reach);
}

void MetaStore::State::merge_runs_from(size_t first, const Reach& reach) {
  const Stopwatch watch(checkpoint_cost);
  const Wakefulness::Checkpointing unnoticed(wakefulness, disks_in(reach));
  CheckpointHead head = checkpoint->head();
  const auto from = checkpoint->runs().begin() + static_cast<ptrdiff_t>(first);
  RunMerger records(RunReaders(from, checkpoint->runs().end()), first > 0);
  RunWriter writer(disks_in(reach), members.keys());
  for (records.seek({}, {}); records.valid(); records.next()) {
    writer.add(records.key(), records.record().value);
  }
  if (records.failed()) {
    rewrite_checkpoint = true;
    fail(EIO, "a part of the checkpoint is on no member");
  }
  head.runs.resize(first);
  add_run(head.runs, writer);
  publish_checkpoint(std::move(head), reach);
}

void MetaStore::State::note_checkpoint_failure() {
  {
    const MutexLock list(list_mutex);
    schedule.retry = time().now() + kCheckpointRetry;
  }
  const MutexLock lock(commit_mutex);
  const MutexLock view(view_mutex);
  forget_reads();
  if (fallback->freeze().size() > kMostKeptChanges && !replicas_that(&Replica::intact).empty()) {
    fallback->restart(nullptr);
  }
}

void MetaStore::State::try_to_checkpoint(const std::function<void()>& work) {
  try {
    work();
    checkpoint_complaint.clear();
  } catch (const std::exception& error) {
    note_checkpoint_failure();
    if (std::exchange(checkpoint_complaint, error.what()).empty()) {
      log_warning("cannot write a checkpoint of the metadata: {}", error.what());
    }
  }
}

void MetaStore::checkpoint() {
  const MutexLock lock(state_->checkpoint_mutex);
  if (!writable()) fail(EROFS, "the pool is read-only");
  try {
    state_->write_checkpoint({});
  } catch (const Error&) {
    state_->note_checkpoint_failure();
    throw;
  }
}

bool MetaStore::checkpoint_is_quick() const {
  State& state = *state_;
  if (std::ranges::any_of(active_disks(state.members), &Disk::slow)) return false;
  if (!state.checkpoint_mutex.try_lock()) return false;
  const MutexLock lock(state.checkpoint_mutex, std::adopt_lock);
  const MutexLock list(state.list_mutex);
  return !state.rewrite_checkpoint && state.schedule.retry == State::Instant() &&
         state.lag.common_commit == state.schedule.commit &&
         state.schedule.generation == state.members.generation() &&
         state.fallback->fresh_bytes() < kQuickCheckpointBytes;
}

std::optional<MetaStore::State::Reach> MetaStore::State::checkpoint_due() {
  const auto now = time().now();
  MutexLock list(list_mutex);
  if (now < schedule.retry) return std::nullopt;
  if (schedule.unfinished || schedule.generation != members.generation()) return Reach();
  const bool bulky = fallback->fresh_bytes() > members.options().memory.part(kCheckpointBytes);
  const bool old = lag.common_commit != acknowledged && now >= schedule.last + kCheckpointInterval;
  list.unlock();
  if (lets_disks_sleep()) return reach_due(bulky, old);
  return bulky || old ? std::optional(Reach()) : std::nullopt;
}

bool MetaStore::checkpoint_due() const { return writable() && state_->checkpoint_due(); }

void MetaStore::tend_checkpoint() {
  State& state = *state_;
  const MutexLock lock(state.checkpoint_mutex);
  if (!writable()) return;
  const auto reach = state.lets_disks_sleep() ? state.checkpoint_due() : State::Reach();
  if (!reach) return;
  state.try_to_checkpoint([&]() REQUIRES(state.checkpoint_mutex) {
    state.write_checkpoint({}, *reach);
    state.merge_runs(*reach);
  });
}

MetaStore::CheckpointState MetaStore::checkpoint_state() const {
  const MutexLock list(state_->list_mutex);
  CheckpointState state = state_->schedule.state;
  state.seconds = state_->checkpoint_cost.seconds;
  state.processor_seconds = state_->checkpoint_cost.processor_seconds;
  return state;
}

void MetaStore::close() {
  State& state = *state_;
  const MutexLock maintaining(state.maintain_mutex);
  const MutexLock lock(state.checkpoint_mutex);
  if (!writable()) return;
  state.started = false;
  Replicas sound = state.replicas_that(&Replica::sound);
  for_each_at_once(sound, state.members, [](auto& replica) { replica->sync_mark(); });
  state.try_to_checkpoint([&]() REQUIRES(state.checkpoint_mutex) {
    state.write_checkpoint(state.members.settled() ? state.members.stamp() : Stamp{});
    state.merge_runs(State::Reach());
  });
}

}  // namespace mendfs
