// Reads the replicas and the checkpoints from their disks, past all caches.

#include <algorithm>

#include "base/log.h"
#include "fs/meta/meta_state.h"

namespace mendfs {
namespace {

// One replica under verification.
struct Check {
  std::shared_ptr<Replica> live;
  std::shared_ptr<void> hold;
  std::shared_ptr<Replica> fresh;  // The same files, opened again.
  uint64_t number = 0;
  std::optional<uint64_t> digest;
  std::string problem;
  bool outvoted = false;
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
    check.outvoted = check.digest && usual->digest != check.digest;
    if (check.outvoted) {
      check.problem = fmt::format("it differs from the one on {}", usual->live->disk().path());
    }
  }
}

void take_digests(std::vector<Check>& checks, const Members& members) {
  for_each_at_once(checks, members, [](Check& check) {
    if (!check.fresh) return;
    check.digest = check.fresh->digest();
    if (!check.digest) check.problem = check.fresh->failure().what();
    check.fresh.reset();
    check.hold.reset();
  });
}

// Asks all at once, since each answer takes some seeks. `examine` returns "" if all is well.
template <typename Item, typename DiskOf, typename Examine>
std::vector<ReplicaProblem> find_problems(const std::vector<Item>& items, const Members& members,
                                          const DiskOf& disk_of, const Examine& examine) {
  std::vector<ReplicaProblem> found(items.size());
  for_each_at_once(items, members, [&](const Item& item) {
    found[&item - items.data()] = {disk_of(*item), examine(*item)};
  });
  std::erase_if(found, [](const ReplicaProblem& problem) { return problem.what.empty(); });
  return found;
}

// Lets go of a mutex for the time of some work.
void without(Mutex& mutex, const std::function<void()>& work) REQUIRES(mutex) {
  std::exception_ptr failure;
  mutex.unlock();
  try {
    work();
  } catch (...) {
    failure = std::current_exception();
  }
  mutex.lock();
  if (failure) std::rethrow_exception(failure);
}

}  // namespace

// With `repair`, those that fail are no longer intact. With `aside`, the replicas may be maintained
// while they are read, which takes long.
std::vector<ReplicaProblem> MetaStore::State::check_replicas(const Replicas& these, bool repair,
                                                             bool aside) {
  std::vector<Check> checks;
  {
    const MutexLock lock(commit_mutex);
    Replicas readable;
    for (const auto& live : these) {
      if (!live->disk().online() || std::ranges::count(all_replicas(), live) == 0) continue;
      checks.push_back({.live = live, .hold = live->hold_files(), .number = live->number()});
      if (live->stalled()) throw live->failure();
      if (live->intact()) {
        readable.push_back(live);
      } else {
        checks.back().problem = live->failure().what();
      }
    }
    for (Opened& opened : open_all(disks_of(readable), ReplicaOptions::Mode::verify)) {
      const auto check = std::ranges::find(checks, opened.disk,
                                           [](const Check& one) { return one.live->disk().id(); });
      check->problem = opened.damage;
      if (opened.replica && opened.replica->number() != check->number) {
        check->problem = fmt::format("its files end at commit {}, not {}", opened.replica->number(),
                                     check->number);
      }
      if (check->problem.empty()) check->fresh = std::move(opened.replica);
    }
  }
  const auto read = [&] { take_digests(checks, members); };
  aside ? without(maintain_mutex, read) : read();
  // One that was replaced meanwhile may have lost its files.
  std::erase_if(checks, [&](const Check& check) {
    return std::ranges::count(all_replicas(), check.live) == 0;
  });
  blame_minorities(checks);

  std::vector<ReplicaProblem> found;
  Replicas outvoted;
  for (const Check& check : checks) {
    if (!check.live->disk().online()) continue;
    proven = proven || (check.digest && !check.outvoted);
    if (check.problem.empty()) continue;
    found.push_back({check.live->disk().id(), check.problem});
    if (repair) check.live->note_damage(check.problem);
    if (check.outvoted) outvoted.push_back(check.live);
  }
  if (repair && started && !outvoted.empty()) {
    // Their records pass every check, so they must not be read at all.
    const MutexLock lock(commit_mutex);
    Replicas next = replicas_that(&Replica::sound);
    std::erase_if(next, [&](const auto& one) { return std::ranges::count(outvoted, one) > 0; });
    if (!next.empty()) publish(std::move(next), acknowledged);
  }
  return found;
}

// Whether some replica that the labels name holds every record.
bool MetaStore::State::prove() {
  if (proven) return true;
  for (const auto& replica : replicas_that(&Replica::intact)) {
    check_replicas({replica}, true, false);
    if (!proven) continue;
    const MutexLock lock(commit_mutex);
    note_proof();
    break;
  }
  return proven;
}

std::string MetaStore::State::find_blemish(const Replica& replica) const {
  const ReplicaOptions options = options_for(replica.disk().id(), ReplicaOptions::Mode::read);
  try {
    return replica.files().ask([pool = options.pool, bytes = options.ballast_bytes,
                                crashed = !started && !was_closed](const ReplicaFolder& in) {
      return in.find_blemish(pool, bytes, crashed);
    });
  } catch (const Error& error) {
    rethrow_shortage(error);
    return replica.disk().online() ? error.what() : "";
  }
}

void MetaStore::State::mend_blemishes(const std::vector<ReplicaProblem>& found) {
  const MutexLock lock(commit_mutex);
  Replicas chosen = replicas_that(&Replica::sound);
  std::erase_if(chosen, [&](const auto& replica) {
    return std::ranges::count(found, replica->disk().id(), &ReplicaProblem::disk) == 0 ||
           find_blemish(*replica).empty();
  });
  for (const auto& replica : chosen) {
    try {
      replica->files().change(&ReplicaFolder::remove_ballast_and_spare);
    } catch (const Error& error) {
      log_info("{}", error.what());
    }
  }
  reopen(chosen);
  for (const auto& replica : replicas_that(&Replica::sound)) {
    if (std::ranges::binary_search(disks_of(chosen), replica->disk().id())) replica->renew_mark();
  }
}

// A member may lag, as after a crash. But while the pool is `settled`, each should have a head.
std::vector<ReplicaProblem> MetaStore::State::check_heads(const HeldCheckpoints& held,
                                                          bool settled) const {
  std::vector<ReplicaProblem> found;
  for (const auto& disk : active_disks(members)) {
    const auto one = held.by_disk.find(disk->id());
    if (one == held.by_disk.end() || one->second.head) continue;
    if (!one->second.damage.empty()) {
      found.push_back({disk->id(), "its checkpoint is damaged: " + one->second.damage});
    } else if (settled) {
      found.push_back({disk->id(), "its checkpoint is missing"});
    }
  }
  return found;
}

std::vector<ReplicaProblem> MetaStore::State::check_checkpoints() {
  const HeldCheckpoints held = find_checkpoints(members);
  MutexLock list(list_mutex);
  const bool settled =
      started ? schedule.generation == members.generation() && checkpoint : was_closed;
  list.unlock();
  std::vector<ReplicaProblem> found = check_heads(held, settled);
  const auto examine = [&, known = checkpoint.get()](Disk& disk) -> std::string {
    const auto one = held.by_disk.find(disk.id());
    if (one == held.by_disk.end() || !one->second.head) return "";
    try {
      const Checkpoint copy(members, *one->second.head, known);
      for (const auto& run : copy.runs()) run->verify_on(disk);
    } catch (const Error& error) {
      rethrow_shortage(error);
      if (disk.online()) return fmt::format("its checkpoint is damaged: {}", error.what());
    }
    return "";
  };
  std::ranges::move(find_problems(active_disks(members), members, std::mem_fn(&Disk::id), examine),
                    std::back_inserter(found));
  return found;
}

std::vector<ReplicaProblem> MetaStore::verify(bool repair) {
  State& state = *state_;
  const MutexLock maintaining(state.maintain_mutex);
  const bool mending = repair && writable();
  MutexLock list(state.list_mutex);
  const Replicas all = state.replicas;
  std::vector<ReplicaProblem> found;
  const auto add = [&](const std::vector<ReplicaProblem>& more) {
    for (const ReplicaProblem& problem : more) {
      if (std::ranges::count(found, problem) == 0) found.push_back(problem);
    }
  };
  if (!state.started || repair) add(state.unopened);
  if (mending) {
    state.unopened.clear();
    state.forgive_ssds();
    add(std::exchange(state.blemishes, {}));
    state.gaps_generation = 0;
  }
  list.unlock();

  add(state.check_replicas(all, repair, true));
  MutexLock committing(state.commit_mutex);  // A commit overwrites the marks.
  const std::vector<ReplicaProblem> blemished = find_problems(
      state.replicas_that(&Replica::intact), state.members,
      [](const Replica& replica) { return replica.disk().id(); },
      [&](const Replica& replica) { return state.find_blemish(replica); });
  committing.unlock();
  add(blemished);
  if (mending) state.mend_blemishes(blemished);

  const MutexLock checkpointing(state.checkpoint_mutex);
  const std::vector<ReplicaProblem> bad_copies = state.check_checkpoints();
  add(bad_copies);
  if (mending && !bad_copies.empty()) {
    state.rewrite_checkpoint = true;
    state.try_to_checkpoint([&]() REQUIRES(state.checkpoint_mutex) { state.write_checkpoint({}); });
  }
  return found;
}

}  // namespace mendfs
