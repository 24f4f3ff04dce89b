// How much room the metadata takes on a disk, and giving back what is dead in it.

#include <algorithm>

#include "fs/meta/meta_state.h"

namespace mendfs {
namespace {

// Commits wait while a replica is compacted. A larger one is left to RocksDB.
constexpr uint64_t kMostShrunkReplicaBytes = 256 * kMiB;
// Shrinking that is slow takes no more than a part of the time, unless it is sure to pay.
constexpr std::chrono::seconds kSlowShrinking{1};
constexpr int kShrinkingPeriods = 10;
constexpr uint64_t kErasedShare = 4;

}  // namespace

void MetaStore::State::weigh_checkpoint(const CheckpointHead& head) {
  double bytes = 0;
  uint64_t records = 0;
  for (const Run& run : head.runs) {
    if (run.tail_bytes >= run.record_bytes) continue;
    const double tail = static_cast<double>(run.tail_bytes) / static_cast<double>(run.record_bytes);
    bytes += static_cast<double>(run.file_bytes()) * (1 - tail);
    records += run.records - std::min(run.erasures, run.records);
  }
  weights.checkpoint_bytes = static_cast<uint64_t>(bytes);
  weights.checkpoint_records = records;
}

void MetaStore::State::weigh_replicas() {
  uint64_t bytes = 0;
  for (const auto& replica : replicas_that(&Replica::sound)) {
    bytes = std::max(bytes, replica->stored_bytes());
  }
  weights.replica_bytes = bytes;
  if (bytes > 0) members.set_replica_bytes(bytes);
}

void MetaStore::State::weigh_commit() {
  weights.erasures += std::ranges::count_if(frozen_batch(), [](auto& one) { return !one.second; });
  weigh_replicas();
}

MetaFootprint MetaStore::footprint() const {
  const State::Weights& weights = state_->weights;
  return {.checkpoint_bytes = weights.checkpoint_bytes,
          .unsaved_bytes = state_->fallback->unsaved_bytes(),
          .replica_bytes = weights.replica_bytes,
          .much_erased = weights.erasures * kErasedShare > weights.checkpoint_records};
}

void MetaStore::shrink() {
  State& state = *state_;
  const MutexLock lock(state.checkpoint_mutex);
  if (!writable() || has_gaps() || state.shrunk_commit == state.acknowledged) return;
  const auto start = state.time().now();
  const bool rewrite = start >= state.next_shrinking || footprint().much_erased;
  if (rewrite) {
    state.shrunk_commit = state.acknowledged;
    state.weights.erasures = 0;
  }
  state.try_to_checkpoint([&]() REQUIRES(state.checkpoint_mutex) {
    state.write_checkpoint({});
    if (rewrite && state.checkpoint->head().runs.size() > 1)
      state.merge_runs_from(0, State::Reach());
  });
  if (!rewrite) return;
  {
    const MutexLock commits(state.commit_mutex);
    Replicas chosen = state.replicas_that(&Replica::intact);
    std::erase_if(chosen, [&](const auto& replica) {
      // One that ran out of room would be dropped.
      return !replica->sound() || replica->stored_bytes() > kMostShrunkReplicaBytes ||
             !state.has_room_for_replica(replica->disk().id());
    });
    {
      const MutexLock view(state.view_mutex);
      state.forget_reads();  // An idle cursor would keep the old tables.
    }
    for_each_at_once(chosen, state.members, [](auto& replica) { replica->compact(); });
    const MutexLock view(state.view_mutex);
    state.forget_reads();
    state.weigh_replicas();
  }
  const auto taken = state.time().now() - start;
  if (taken > kSlowShrinking) state.next_shrinking = start + taken * kShrinkingPeriods;
}

}  // namespace mendfs
