// Commits, and the list of replicas that they go to.

#include <algorithm>
#include <cerrno>
#include <utility>

#include "base/log.h"
#include "fs/disk/label.h"
#include "fs/meta/meta_state.h"

namespace mendfs {
namespace {

// Each replica holds up to two write buffers.
constexpr uint64_t kAllBuffersBytes = 18 * kMiB;
constexpr uint64_t kMostBufferBytes = 8 * kMiB;
constexpr uint64_t kLeastBufferBytes = 128 * kKiB;
constexpr uint64_t kMostBallastBytes = kMiB;
// A replica takes about a millisecond to sort in so many.
constexpr size_t kChangesWorthThreads = 2000;
constexpr size_t kMostRememberedChanges = 16;

}  // namespace

std::vector<DiskId> disks_of(const Replicas& replicas) {
  std::vector<DiskId> disks;
  for (const auto& replica : replicas) disks.push_back(replica->disk().id());
  std::ranges::sort(disks);
  return disks;
}

ReplicaOptions MetaStore::State::options_for(DiskId disk, ReplicaOptions::Mode mode) const {
  uint64_t disk_bytes = 0;
  uint32_t ssds = 0;
  for (const MemberStatus& status : members.list()) {
    if (status.member.id == disk) disk_bytes = status.space.total_bytes;
    ssds += status.member.ssd ? 1 : 0;
  }
  const uint32_t count = ssds >= wanted ? ssds : ssds + wanted;
  const uint64_t share = members.options().memory.part(kAllBuffersBytes) / std::max(count, 1U);
  // The compaction that an unmount has cut short would keep a hard disk busy during listings.
  const auto member = members.disk(disk);
  const bool resting =
      mode == ReplicaOptions::Mode::write && ssds > 0 && member && !member->is_ssd();
  return {.mode = mode,
          .resting = resting,
          .pool = members.pool_id(),
          .keys = members.keys(),
          .cache = cache,
          .buffer_bytes =
              std::clamp(std::min(share, disk_bytes / 128), kLeastBufferBytes, kMostBufferBytes),
          .ballast_bytes = std::min(round_up(disk_bytes / 256, kBlockBytes), kMostBallastBytes),
          .run_inline = members.options().disk.run_inline};
}

Replicas MetaStore::State::all_replicas() const {
  const MutexLock lock(list_mutex);
  return replicas;
}

Replicas MetaStore::State::replicas_that(bool (Replica::*are)() const) const {
  const MutexLock lock(list_mutex);
  Replicas chosen = replicas;
  std::erase_if(chosen, std::not_fn(are));
  return chosen;
}

bool MetaStore::State::labels_name(const Replicas& these) const {
  const ReplicaSet named = members.replica_set();
  return members.settled() && named.wanted == wanted && named.disks == disks_of(these);
}

// Every replica is gone, and more disks than the pool tolerates. The checkpoint may then hold bytes
// that later commits have put on those disks, so the state in memory must not take its place.
bool MetaStore::State::stranded() const {
  const auto missing = std::ranges::count_if(members.list(), [](const MemberStatus& status) {
    return !status.online && status.member.is_data_disk();
  });
  return std::cmp_greater_equal(missing, wanted.load()) && replicas_that(&Replica::sound).empty();
}

void MetaStore::State::report(DiskId id, const std::string& what) {
  // The loss of a whole disk is news of another kind.
  const std::shared_ptr<Disk> disk = members.disk(id);
  if (!disk || disk->read_only()) return;
  log_warning("dropped the metadata replica on {}: {}", disk->path(), what);
  const MutexLock lock(list_mutex);
  problems.push_back({id, what});
  count_failure(id);
}

// A replica that is dropped for a fault may be the only one to have some record.
void MetaStore::State::install(Replicas next, uint64_t commit) {
  Replicas dropped = all_replicas();
  std::erase_if(dropped, [&](const auto& old) { return std::ranges::count(next, old) > 0; });
  {
    const MutexLock view(view_mutex);
    forget_reads();
    for (const auto& old : dropped) {
      const bool reopened = std::ranges::binary_search(disks_of(next), old->disk().id());
      if (!reopened && !old->sound() && old->disk().online() && old->number() >= acknowledged &&
          old->attempted() <= commit) {
        fallback->add(old);
      }
    }
    const MutexLock list(list_mutex);
    replicas.swap(next);
  }
  for (const auto& old : dropped) old->retire();
}

void MetaStore::State::publish(Replicas next, uint64_t commit) {
  require(!next.empty());
  members.set_replica_set({disks_of(next), wanted, commit});
  for (const auto& replica : all_replicas()) {
    if (std::ranges::count(next, replica) == 0 && !replica->intact() && replica->disk().online()) {
      report(replica->disk().id(), replica->failure().what());
    }
  }
  install(std::move(next), commit);
}

void MetaStore::State::cut_batch(const Txn& txn) {
  locked_by(txn);
  frozen.swap(dirty);
  written_at_cut = written;
  frozen_bytes = dirty_bytes.load();
  dirty_bytes = 0;
}

void MetaStore::State::add_to_batch(Changes records) {
  const MutexLock view(view_mutex);
  while (!records.empty()) {
    auto record = records.extract(records.begin());
    const size_t bytes = size_of_change(record.key(), record.mapped());
    if (const auto old = frozen.find(record.key()); old != frozen.end()) {
      frozen_bytes -= size_of_change(old->first, old->second);
      frozen.erase(old);
    }
    // The next commit need not repeat it.
    if (const auto later = dirty.find(record.key());
        later != dirty.end() && later->second == record.mapped()) {
      dirty_bytes -= bytes;
      dirty.erase(later);
    }
    frozen_bytes += bytes;
    frozen.insert(std::move(record));
  }
}

// Returns the replicas that took the batch.
Replicas MetaStore::State::attempt_commit() {
  const Error interrupted(ENOMEM, "a commit was interrupted");
  const Replicas targets = replicas_that(&Replica::sound);
  attempted = std::max(attempted, number_floor) + 1;
  const Batch batch(frozen_batch(), {attempted, acknowledged}, time().unix_seconds());
  Replicas took;
  took.reserve(targets.size());
  try {
    const auto start = [&](const auto& replica) { replica->start_commit(batch); };
    if (frozen_batch().size() < kChangesWorthThreads) {
      std::ranges::for_each(targets, start);
    } else {
      for_each_at_once(targets, members, start);
    }
    if (learner && !learner->load(Batch(frozen_batch()))) learner.reset();
    std::ranges::copy_if(targets, std::back_inserter(took), &Replica::finish_commit);
  } catch (...) {
    // For want of memory, say. Only reopening a replica tells whether it has the batch.
    for (const auto& replica : targets) replica->condemn(interrupted);
    for (const auto& replica : targets) replica->finish_commit();
    throw;
  }
  return took;
}

void MetaStore::State::write_frozen() {
  Replicas targets = attempt_commit();
  if (targets.empty() || !replicas_that(&Replica::stalled).empty()) {
    // When no replica is sound, none can be dropped. They get another chance: the disks may have
    // come back, or have room again.
    reopen(targets.empty() ? all_replicas() : replicas_that(&Replica::stalled));
    targets = attempt_commit();
  }
  // A shortage in this process costs no replica.
  for (const auto& replica : replicas_that(&Replica::stalled)) throw replica->failure();
  if (targets.empty()) {
    // They would open again, and seem sound.
    for (const DiskId id : disks_of(all_replicas())) {
      const MutexLock list(list_mutex);
      shun(id);
    }
    const std::shared_ptr<Replica> first = all_replicas().front();
    const Error cause = first->failure();
    fail(is_full(cause) ? ENOSPC : EIO, "no replica of the metadata took the commit; {}: {}",
         first->disk().path(), cause.what());
  }
  if (!labels_name(targets)) publish(targets, attempted);
}

void MetaStore::State::end_commit(bool durable) {
  Changes spent;  // Freed without the lock.
  MutexLock view(view_mutex);
  spent.swap(frozen);
  if (durable) {
    acknowledged = attempted;
    written_at_commit = written_at_cut;
    forget_reads();
    // A writer that syncs each write will next ask for the very records that it has changed.
    if (spent.size() <= kMostRememberedChanges) {
      for (const auto& [key, value] : spent) recent.keep(key, value);
    }
    frozen_bytes = 0;
    const Stopwatch watch(checkpoint_cost);
    return fallback->absorb(spent, view);
  }
  dirty.merge(spent);
  size_t superseded = 0;
  for (const auto& [key, value] : spent) superseded += size_of_change(key, value);
  dirty_bytes += frozen_bytes.exchange(0) - superseded;
}

MetaStore::MetaStore(std::unique_ptr<State> state) : state_(std::move(state)) {}

MetaStore::~MetaStore() {
  state_->forget_reads();
  for_each_at_once(state_->replicas, state_->members, [](auto& replica) { replica->tidy_up(); });
}

bool MetaStore::writable() const { return state_->started && state_->members.writable(); }

void MetaStore::commit(const std::function<void(Txn&)>& prepare,
                       const std::function<Changes()>& complete) {
  State& state = *state_;
  const MutexLock lock(state.commit_mutex);
  {
    Txn txn(*this);
    if (prepare) prepare(txn);
    state.cut_batch(txn);
  }
  try {
    if (complete) state.add_to_batch(complete());
    if (state.frozen_batch().empty()) return;
    state.weigh_commit();
    state.write_frozen();
  } catch (...) {
    state.learner.reset();
    state.end_commit(false);
    throw;
  }
  state.end_commit(true);
}

size_t MetaStore::dirty_bytes() const { return state_->dirty_bytes + state_->frozen_bytes; }

void MetaStore::announce_commit() {
  const Stopwatch watch(state_->checkpoint_cost);
  state_->witnesses.note(state_->acknowledged);
  note_disks_awake();
  state_->announced = state_->acknowledged.load();
}

uint64_t MetaStore::last_commit() const { return state_->acknowledged; }

Members& MetaStore::members() const { return state_->members; }

bool MetaStore::was_closed() const { return state_->was_closed; }

std::vector<DiskId> MetaStore::lagging_members() const { return state_->lagging; }

std::vector<DiskId> MetaStore::replicas() const {
  return disks_of(state_->replicas_that(&Replica::intact));
}

bool MetaStore::has_gaps() const { return state_->gaps_generation == state_->members.generation(); }

std::vector<ReplicaProblem> MetaStore::take_problems() {
  const MutexLock lock(state_->list_mutex);
  return std::exchange(state_->problems, {});
}

}  // namespace mendfs
