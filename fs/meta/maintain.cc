// Keeps the replicas sound and their number right, while commits go on.

#include <algorithm>
#include <bit>
#include <set>
#include <tuple>

#include "base/log.h"
#include "fs/disk/label.h"
#include "fs/meta/meta_state.h"

namespace mendfs {
namespace {

using Mode = ReplicaOptions::Mode;

// A clone holds up commits for as long as it takes to copy this much.
constexpr uint64_t kChunkBytes = 512 * kKiB;

struct Chunk {
  Changes changes;
  uint64_t bytes = 0;
  std::optional<std::string> next;
};

std::optional<Chunk> read_chunk(Replica& source, const std::string& from) {
  Chunk chunk;
  Replica::Cursor cursor(source, true);
  for (cursor.seek(from, {}); cursor.valid() && chunk.bytes < kChunkBytes; cursor.next()) {
    if (in_commit_table(cursor.key())) continue;
    chunk.changes.emplace_hint(chunk.changes.end(), cursor.key(), cursor.value());
    chunk.bytes += cursor.key().size() + cursor.value().size();
  }
  if (cursor.failed()) return std::nullopt;
  if (cursor.valid()) chunk.next = cursor.key();
  return chunk;
}

// Those on active disks come first. Returns how many they are.
size_t put_active_first(Replicas& replicas, const Members& members) {
  std::set<DiskId> active;
  for (const MemberStatus& status : members.list()) {
    if (status.member.role == Role::active) active.insert(status.member.id);
  }
  const auto others = std::ranges::stable_partition(
      replicas, [&](const auto& replica) { return active.contains(replica->disk().id()); });
  return replicas.size() - others.size();
}

// One replica under verification.
struct Check {
  std::shared_ptr<Replica> live;
  std::shared_ptr<void> hold;
  std::shared_ptr<Replica> fresh;  // The same files, opened again.
  uint64_t number = 0;
  std::optional<uint64_t> digest;
  std::string problem;
};

void blame_minorities(std::vector<Check>& checks) {
  const auto comparable = [](const Check& a, const Check& b) {
    return a.digest && b.digest && a.number == b.number;
  };
  const auto votes = [&](const Check& one) {
    return std::ranges::count_if(checks, [&](const Check& other) {
      return comparable(one, other) && one.digest == other.digest;
    });
  };
  for (Check& check : checks) {
    const auto usual = std::ranges::max_element(checks, {}, [&](const Check& other) {
      return comparable(check, other) ? votes(other) : 0;
    });
    if (check.digest && usual->digest != check.digest) {
      check.problem = fmt::format("it differs from the one on {}", usual->live->disk().path());
    }
  }
}

}  // namespace

// The best first: a disk that has not failed before, on a device of its own, with much room.
std::vector<DiskId> MetaStore::State::candidates(const Replicas& present) const {
  const std::vector<DiskId> taken = disks_of(present);
  std::vector<MemberStatus> left;
  std::multiset<uint64_t> devices;
  for (const MemberStatus& status : members.list()) {
    if (std::ranges::binary_search(taken, status.member.id)) {
      devices.insert(status.space.device);
    } else if (status.online && status.member.role == Role::active) {
      left.push_back(status);
    }
  }
  const std::lock_guard lock(list_mutex);
  std::vector<DiskId> order;
  while (!left.empty()) {
    const auto best = std::ranges::min_element(left, {}, [&](const MemberStatus& status) {
      const auto failed = failures.find(status.member.id);
      return std::tuple(failed == failures.end() ? 0 : failed->second,
                        devices.count(status.space.device),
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
    const std::lock_guard lock(commit_mutex);
    const Replicas sources = sound_replicas();
    if (!learner || sources.empty() || attempted != acknowledged) return std::nullopt;
    const std::optional<Chunk> chunk = read_chunk(*sources.front(), *from);
    if (!chunk) continue;
    if (!learner->load(Batch(chunk->changes))) return std::nullopt;
    bytes += chunk->bytes;
    from = chunk->next;
  }
  return bytes;
}

std::optional<uint64_t> MetaStore::State::clone_onto(DiskId id) {
  const std::shared_ptr<Disk> disk = members.disk(id);
  if (!disk) return std::nullopt;
  std::shared_ptr<Replica> clone;
  try {
    clone = std::make_shared<Replica>(disk, options_for(id, Mode::create));
    std::unique_lock lock(commit_mutex);
    learner = clone;
    lock.unlock();
    const std::optional<uint64_t> bytes = copy_to_learner();
    lock.lock();
    if (std::exchange(learner, nullptr) && bytes && clone->flush()) {
      clone->start_commit(Batch({}, {acknowledged, acknowledged}));
      if (clone->finish_commit()) {
        Replicas next = sound_replicas();
        next.push_back(clone);
        publish(std::move(next), acknowledged);
        return bytes;
      }
    }
    if (!clone->sound()) throw clone->failure();
  } catch (const Error& error) {
    log_warning("could not copy the metadata to {}: {}", disk->path(), error.what());
    const std::lock_guard lock(list_mutex);
    ++failures[id];
  }
  swept_generation = 0;
  return std::nullopt;
}

// Afterwards the labels name exactly the replicas in the list, unless none is sound.
void MetaStore::State::drop_unsound() {
  const std::lock_guard lock(commit_mutex);
  const Replicas sound = sound_replicas();
  if (!sound.empty() && !labels_name(sound)) publish(sound, acknowledged);
}

void MetaStore::State::drop_surplus() {
  if (sound_replicas().size() <= wanted) return;
  const std::lock_guard lock(commit_mutex);
  Replicas kept = sound_replicas();
  if (kept.size() <= wanted) return;
  put_active_first(kept, members);
  kept.resize(wanted);
  publish(std::move(kept), acknowledged);
}

// Removes the files of replicas that no label names.
void MetaStore::State::sweep() {
  const uint64_t generation = members.generation();
  const std::vector<DiskId> named = members.replica_set().disks;
  if (generation == swept_generation || !members.settled()) return;
  for (const MemberStatus& status : members.list()) {
    const std::shared_ptr<Disk> disk = members.disk(status.member.id);
    if (!disk || std::ranges::binary_search(named, disk->id())) continue;
    try {
      disk->submit(Priority::foreground, [](Directory& d) { remove_tree(d, kReplicaDirectory); })
          .wait();
    } catch (const Error& error) {
      log_info("{}", error.what());
    }
  }
  swept_generation = generation;
}

bool MetaStore::State::may_clone_onto(DiskId id) {
  const std::lock_guard lock(commit_mutex);
  const Replicas sources = sound_replicas();
  // After a commit that failed, the replicas differ until one succeeds.
  if (sources.empty() || attempted != acknowledged) return false;
  if (!labels_name(sources)) publish(sources, acknowledged);
  const uint64_t needed =
      sources.front()->stored_bytes() + options_for(id, Mode::create).ballast_bytes;
  return std::ranges::any_of(members.list(), [&](const MemberStatus& status) {
    return status.member.id == id && status.space.free_bytes > needed;
  });
}

void MetaStore::revive() {
  State& state = *state_;
  if (!state.sound_replicas().empty()) return;
  const std::lock_guard maintaining(state.maintain_mutex);
  const std::lock_guard lock(state.commit_mutex);
  if (state.sound_replicas().empty()) state.revive();
}

uint64_t MetaStore::maintain(int wanted) {
  State& state = *state_;
  revive();
  const std::lock_guard maintaining(state.maintain_mutex);
  if (!writable()) return 0;
  state.wanted = std::max(wanted, 1);
  if (!state.labels_name(state.sound_replicas())) state.drop_unsound();

  uint64_t copied = 0;
  for (std::set<DiskId> tried;;) {
    Replicas sound = state.sound_replicas();
    if (put_active_first(sound, state.members) >= state.wanted) break;
    std::vector<DiskId> order = state.candidates(sound);
    std::erase_if(order, [&](DiskId id) { return tried.contains(id); });
    if (order.empty()) break;
    if (tried.empty()) {
      // A dropped replica may be taking the very room that its successor needs.
      state.sweep();
      state.members.measure_space();
    }
    tried.insert(order.front());
    if (state.may_clone_onto(order.front())) copied += state.clone_onto(order.front()).value_or(0);
  }
  state.drop_surplus();
  state.sweep();
  for (const auto& replica : state.sound_replicas()) replica->refill_ballast();
  return copied;
}

std::vector<ReplicaProblem> MetaStore::verify(bool repair) {
  State& state = *state_;
  std::vector<Check> checks;
  {
    const std::lock_guard lock(state.commit_mutex);
    for (const auto& live : state.replicas) {
      if (!live->disk().online()) continue;
      checks.push_back({.live = live, .hold = live->hold_files(), .number = live->number()});
      if (!live->sound()) checks.back().problem = live->failure().what();
    }
    for (State::Opened& opened : state.open_all(disks_of(state.sound_replicas()), Mode::verify)) {
      const auto check = std::ranges::find(checks, opened.disk,
                                           [](const Check& one) { return one.live->disk().id(); });
      if (check == checks.end()) continue;
      check->problem = opened.damage;
      if (opened.replica && opened.replica->number() != check->number) {
        check->problem = fmt::format("its files end at commit {}, not {}", opened.replica->number(),
                                     check->number);
      }
      if (check->problem.empty()) check->fresh = std::move(opened.replica);
    }
  }
  for_each_at_once(checks, state.members, [](Check& check) {
    if (!check.fresh) return;
    check.digest = check.fresh->digest();
    if (!check.digest) check.problem = check.fresh->failure().what();
    check.fresh.reset();
    check.hold.reset();
  });
  blame_minorities(checks);

  std::unique_lock list(state.list_mutex);
  std::vector<ReplicaProblem> found;
  if (!state.started) {
    found = state.unopened;
  } else if (repair) {
    found.swap(state.unopened);
  }
  list.unlock();
  for (const Check& check : checks) {
    if (check.problem.empty() || !check.live->disk().online()) continue;
    found.push_back({check.live->disk().id(), check.problem});
    if (repair) check.live->condemn(Error(EIO, check.problem));
  }
  if (repair && writable()) state.drop_unsound();
  return found;
}

}  // namespace mendfs
