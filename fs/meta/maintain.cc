// Keeps the replicas intact and their number right, while commits go on.

#include <algorithm>
#include <bit>
#include <set>
#include <tuple>

#include "base/log.h"
#include "fs/disk/remote.h"
#include "fs/meta/meta_state.h"
#include "fs/meta/remains.h"

namespace mendfs {

// Those on trusted SSDs come first. Then, of those on hard disks, the ones that are well placed,
// the others that stay, and the other intact ones. Then the intact ones on the other SSDs.
MetaStore::State::Placed MetaStore::State::put_best_first(Replicas& these) const {
  std::set<DiskId> active;
  for (const MemberStatus& status : members.list()) {
    if (status.member.is_for_shards()) active.insert(status.member.id);
  }
  const std::set<DiskId> ssds = trusted_ssds();
  const auto is_spinning = [](const auto& one) { return one->intact() && !one->disk().is_ssd(); };
  const auto stays = [&](const auto& one) {
    return one->intact() && active.contains(one->disk().id());
  };
  const auto is_well = [&](const auto& one) { return stays(one) && !one->disk().slow(); };
  const auto is_fast = [&](const auto& one) {
    return one->intact() && ssds.contains(one->disk().id());
  };
  const auto bring_forward = [&](const auto& test) {
    return these.size() - std::ranges::stable_partition(these, test).size();
  };
  Placed placed;
  bring_forward(&Replica::intact);
  placed.intact = bring_forward(is_spinning);
  placed.staying = bring_forward(stays);
  placed.well = bring_forward(is_well);
  placed.ssds = bring_forward(is_fast);
  return placed;
}

// With too few SSDs the hard disks keep their full number, so that no SSD's loss counts against the
// code's tolerance.
size_t MetaStore::State::replicas_to_keep() const {
  Replicas intact = replicas_that(&Replica::intact);
  const Placed placed = put_best_first(intact);
  if (placed.ssds >= wanted) return placed.ssds;
  return std::max(placed.ssds + std::min<size_t>(placed.intact, wanted),
                  std::min<size_t>(intact.size(), wanted));
}

// The best first: an SSD, or else a disk that is well and has not failed before, on a device of its
// own, with much room.
std::vector<DiskId> MetaStore::State::candidates(const Replicas& present) const {
  const std::set<DiskId> ssds = trusted_ssds();
  const std::vector<DiskId> taken = disks_of(present);
  std::vector<MemberStatus> left;
  std::multiset<uint64_t> devices;
  for (const MemberStatus& status : members.list()) {
    if (std::ranges::binary_search(taken, status.member.id)) {
      devices.insert(status.space.device);
    } else if (is_bucket(status.member.path)) {
      continue;
    } else if (status.takes_shards() || ssds.contains(status.member.id)) {
      left.push_back(status);
    }
  }
  const MutexLock lock(list_mutex);
  std::map<DiskId, int> blame = failures;
  for (const auto& replica : replicas) ++blame[replica->disk().id()];
  if (!started) {
    for (const ReplicaProblem& problem : unopened) ++blame[problem.disk];
  }
  std::vector<DiskId> order;
  while (!left.empty()) {
    const auto best = std::ranges::min_element(left, {}, [&](const MemberStatus& status) {
      return std::tuple(!status.member.ssd, status.ailment != Ailment::none,
                        blame[status.member.id], devices.count(status.space.device),
                        std::countl_zero(status.space.free_bytes));
    });
    order.push_back(best->member.id);
    devices.insert(best->space.device);
    left.erase(best);
  }
  return order;
}

// Each chunk is read between two commits, and each later commit reaches the learner too. So it
// ends up equal to the others, with no snapshot or backlog, and all that it holds was checked.
std::optional<uint64_t> MetaStore::State::copy_to_learner() {
  uint64_t bytes = 0;
  for (std::optional<std::string> from = ""; from;) {
    const MutexLock lock(commit_mutex);
    if (!learner) return std::nullopt;
    const Chunk chunk = read_chunk(*from);
    if (!learner->load(Batch(chunk.records))) return std::nullopt;
    bytes += chunk.bytes;
    from = chunk.next;
  }
  return bytes;
}

// The clone is whole, so the damaged replicas have nothing left to give.
void MetaStore::State::promote(const std::shared_ptr<Replica>& clone) {
  put_in_place(*clone);
  Replicas next = replicas_that(&Replica::intact);
  next.push_back(clone);
  // A change of the labels waits for the slow disk too, so one change does for both.
  const Placed placed = put_best_first(next);
  if (placed.staying > std::max<size_t>(wanted, placed.well) && !clone->disk().slow()) {
    next.erase(next.begin() + static_cast<ptrdiff_t>(placed.ssds + placed.staying - 1));
  }
  publish(std::move(next), acknowledged);
  note_proof();
}

void MetaStore::State::note_proof() {
  proven = true;
  gaps_generation = 0;
  const MutexLock view(view_mutex);
  forget_reads();
  fallback->drop_replicas();
}

std::optional<uint64_t> MetaStore::State::clone_onto(DiskId id) {
  const std::shared_ptr<Disk> disk = members.disk(id);
  if (!disk) return std::nullopt;
  swept_generation = 0;
  ReplicaOptions options = options_for(id, ReplicaOptions::Mode::create);
  options.folder.clear();
  std::shared_ptr<Replica> clone;
  std::optional<Error> failure;
  bool whole = false;
  try {
    options.folder = ask_disk(*disk, unused_replica_folder);
    clone = std::make_shared<Replica>(disk, options);
    MutexLock lock(commit_mutex);
    learner = clone;
    lock.unlock();
    const std::optional<uint64_t> bytes = copy_to_learner();
    lock.lock();
    if (std::exchange(learner, nullptr) && bytes && clone->flush()) {
      clone->start_commit(Batch({}, {acknowledged, acknowledged}, time().unix_seconds()));
      whole = clone->finish_commit();
      if (whole) {
        promote(clone);
        return bytes;
      }
    }
    if (!clone->sound()) throw clone->failure();
  } catch (const Error& error) {
    failure = error;
  }
  {
    const MutexLock lock(commit_mutex);
    learner.reset();
  }
  if (clone) clone->retire();
  if (!whole && !options.folder.empty()) remove_folder(*disk, options.folder);
  if (!failure) return std::nullopt;
  rethrow_shortage(*failure);
  log_warning("could not copy the metadata to {}: {}", disk->path(), failure->what());
  const MutexLock lock(list_mutex);
  if (!clone || !clone->sound()) count_failure(id);
  return std::nullopt;
}

// Afterwards the labels name just the replicas that take commits, or the best `most` of those. But
// they never name none.
void MetaStore::State::drop_all_but(size_t most) {
  const auto choose = [&] {
    Replicas kept = replicas_that(&Replica::sound);
    for (auto& stalled : replicas_that(&Replica::stalled)) {
      if (std::ranges::count(kept, stalled) == 0) kept.push_back(std::move(stalled));
    }
    if (kept.size() <= most) return kept;
    put_best_first(kept);
    kept.resize(most);
    return kept;
  };
  if (labels_name(choose())) return;
  const MutexLock lock(commit_mutex);
  const Replicas kept = choose();
  if (!kept.empty() && !labels_name(kept)) publish(kept, acknowledged);
}

bool MetaStore::State::may_clone() {
  const MutexLock lock(commit_mutex);
  if (gaps_generation == members.generation() || stranded()) return false;
  // Whatever keeps SSDs from taking a commit, the hard disks have the room to take over.
  if (on_ssds()) return replicas_that(&Replica::stalled).empty();
  // After a commit that failed, the replicas differ until one succeeds.
  if (!replicas_that(&Replica::sound).empty()) {
    // But the first that has taken over from SSDs has not seen it.
    return attempted == acknowledged || (members.has_ssds() && !readable(true).empty());
  }
  // Replicas that only lack room are not given up for a single new one.
  return std::ranges::none_of(all_replicas(), [](const auto& one) {
    return one->stalled() || (one->disk().online() && is_full(one->failure()));
  });
}

bool MetaStore::State::has_room_for_replica(DiskId id) const {
  uint64_t needed = 0;
  for (const auto& replica : replicas_that(&Replica::sound)) needed = replica->stored_bytes();
  needed += options_for(id, ReplicaOptions::Mode::create).ballast_bytes;
  return std::ranges::any_of(members.list(), [&](const MemberStatus& status) {
    return status.member.id == id && status.space.free_bytes > needed;
  });
}

uint64_t MetaStore::maintain(int wanted) {
  State& state = *state_;
  revive();
  const MutexLock maintaining(state.maintain_mutex);
  if (!writable()) return 0;
  state.wanted = std::max(wanted, 1);
  state.proven = false;
  state.drop_all_but(SIZE_MAX);
  state.excuse_ssds();

  uint64_t copied = 0;
  for (std::set<DiskId> tried;;) {
    Replicas intact = state.replicas_that(&Replica::intact);
    const State::Placed placed = state.put_best_first(intact);
    const bool enough = std::max(placed.well, placed.ssds) >= state.wanted;
    if (enough && placed.ssds >= state.trusted_ssds().size()) break;
    std::vector<DiskId> order = state.candidates(intact);
    std::erase_if(order, [&](DiskId id) { return tried.contains(id); });
    // An ailing disk is better than too few replicas, but no better than a slow one.
    for (const MemberStatus& status : state.members.list()) {
      if ((enough && !status.member.ssd) ||
          (placed.staying >= state.wanted && status.ailment != Ailment::none)) {
        std::erase(order, status.member.id);
      }
    }
    if (order.empty() || !state.may_clone()) break;
    const DiskId target = *tried.insert(order.front()).first;
    state.members.measure_space();
    if (!state.has_room_for_replica(target)) {
      // A dropped replica may be taking the very room that its successor needs.
      state.sweep(*this);
      state.members.measure_space();
    }
    if (state.has_room_for_replica(target)) copied += state.clone_onto(target).value_or(0);
  }
  state.sweep(*this);
  for (const auto& replica : state.replicas_that(&Replica::sound)) replica->refill_ballast();
  return copied;
}

}  // namespace mendfs
