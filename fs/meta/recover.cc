// Creates the replicas, and finds the pool's state in those that a crash or a loss has left.

#include <algorithm>
#include <cerrno>

#include "fs/meta/meta_state.h"

namespace mendfs {
namespace {

using Mode = ReplicaOptions::Mode;

CommitRecord record_of(Replica& replica) {
  std::optional<std::string> value;
  if (!replica.get(commit_key(replica.number()), value)) throw replica.failure();
  return decode_commit_record(value.value_or(""));
}

std::string ends_early(uint64_t number, uint64_t expected) {
  return fmt::format("it ends at commit {}, but had reached {}", number, expected);
}

}  // namespace

std::vector<MetaStore::State::Opened> MetaStore::State::open_all(const std::vector<DiskId>& disks,
                                                                 Mode mode) const {
  std::vector<Opened> all;
  all.reserve(disks.size());
  for (const DiskId id : disks) all.push_back({id});
  for_each_at_once(all, members, [&](Opened& opened) {
    const std::shared_ptr<Disk> disk = members.disk(opened.disk);
    if (!disk) return;
    try {
      const ReplicaOptions options = options_for(opened.disk, mode);
      const ReplicaFiles files(disk, false, Caching::buffered);
      opened.mark = decode_mark(options.pool, files.read_mark());
      opened.replica = std::make_shared<Replica>(disk, options);
      if (opened.replica->number() < opened.mark.number) {
        throw Error(EIO, ends_early(opened.replica->number(), opened.mark.number));
      }
    } catch (const Error& error) {
      opened.replica.reset();
      opened.damage = error.what();
      opened.code = error.code();
    }
  });
  std::erase_if(all, [&](const Opened& opened) { return !members.disk(opened.disk); });
  return all;
}

void MetaStore::State::recover() {
  const ReplicaSet named = members.replica_set();
  if (named.disks.empty()) {
    fail(EINVAL,
         "the pool's creation was not completed: empty its directories and create it again");
  }
  wanted = named.wanted;
  std::vector<Opened> all = open_all(named.disks, Mode::read);

  // Every replica took each acknowledged commit, so one that is behind any of these has lost some.
  uint64_t known = named.commit;
  for (Opened& opened : all) {
    known = std::max(known, opened.mark.base);
    try {
      if (opened.replica) known = std::max(known, record_of(*opened.replica).base);
    } catch (const Error& error) {
      opened = {.disk = opened.disk, .damage = error.what()};
    }
  }
  std::string damage;
  for (Opened& opened : all) {
    if (opened.replica && opened.replica->number() >= known) {
      attempted = acknowledged = std::max(acknowledged, opened.replica->number());
      replicas.push_back(opened.replica);
      continue;
    }
    if (opened.replica) opened.damage = ends_early(opened.replica->number(), known);
    unopened.push_back({opened.disk, opened.damage});
    if (const auto disk = members.disk(opened.disk)) {
      damage += fmt::format("; the one on {} is damaged: {}", disk->path(), opened.damage);
    }
  }
  if (replicas.empty()) {
    const std::string missing = members.describe_missing();
    fail(EIO, "no replica of the metadata is left{}{}{}", damage,
         missing.empty() ? "" : "; these disks are missing: ", missing);
  }
}

// When no replica is sound, none can be dropped. They get another chance: the disks may have come
// back, or have room again.
void MetaStore::State::revive() {
  for (const auto& replica : replicas) replica->retire();
  Replicas next = replicas;
  for (Opened& opened : open_all(disks_of(replicas), started ? Mode::write : Mode::read)) {
    if (!opened.replica || opened.replica->number() < acknowledged) continue;
    // A read-only pool must not move on to a commit that it did not recover.
    if (opened.replica->number() > attempted) continue;
    *std::ranges::find(next, opened.disk, [](const auto& old) { return old->disk().id(); }) =
        std::move(opened.replica);
  }
  install(std::move(next));
}

std::unique_ptr<MetaStore> MetaStore::create(Members& members, int replicas) {
  auto state = std::make_unique<State>(members);
  std::vector<DiskId> disks = state->candidates({});
  if (replicas < 1 || static_cast<size_t>(replicas) > disks.size()) {
    fail(EINVAL, "{} replicas of the metadata do not fit on {} disks", replicas, disks.size());
  }
  disks.resize(replicas);
  state->wanted = replicas;
  state->attempted = state->acknowledged = 1;
  Replicas made;
  for (const DiskId id : disks) {
    const std::shared_ptr<Disk> disk = members.disk(id);
    if (!disk) fail(EIO, "a disk was lost: {}", members.describe_missing());
    Replica& replica =
        *made.emplace_back(std::make_shared<Replica>(disk, state->options_for(id, Mode::create)));
    replica.start_commit(Batch({}, {1, 1}));
    if (!replica.finish_commit()) throw replica.failure();
  }
  state->publish(std::move(made), 1);
  if (const std::string missing = members.describe_missing(); !missing.empty()) {
    fail(EIO, "a disk was lost: {}", missing);
  }
  state->started = true;
  return std::unique_ptr<MetaStore>(new MetaStore(std::move(state)));
}

std::unique_ptr<MetaStore> MetaStore::open(Members& members) {
  auto state = std::make_unique<State>(members);
  state->recover();
  return std::unique_ptr<MetaStore>(new MetaStore(std::move(state)));
}

// The recovered batch, as a replica that lags behind it needs it.
std::pair<CommitId, Changes> MetaStore::State::last_batch(const View& view) const {
  CommitRecord record = decode_commit_record(view.get(commit_key(acknowledged)).value_or(""));
  Changes changes;
  for (std::string& key : record.keys) {
    std::optional<std::string> value = view.get(key);
    changes.emplace_hint(changes.end(), std::move(key), std::move(value));
  }
  return {CommitId{acknowledged, record.base}, std::move(changes)};
}

void MetaStore::start_writing() {
  State& state = *state_;
  const std::lock_guard lock(state.commit_mutex);
  if (state.started) return;
  state.members.require_writable();
  std::pair<CommitId, Changes> batch;
  if (std::ranges::min(state.replicas, {}, &Replica::number)->number() < state.acknowledged) {
    batch = state.last_batch(View(*this));
  }

  const Replicas sound = state.sound_replicas();
  Replicas next;
  std::vector<ReplicaProblem> dropped;
  Error cause(EIO, "none is sound");
  for (State::Opened& opened :
       state.open_all(disks_of(sound.empty() ? state.replicas : sound), Mode::write)) {
    if (opened.replica && state.catch_up(*opened.replica, batch.first, batch.second)) {
      next.push_back(opened.replica);
      continue;
    }
    cause = opened.replica ? opened.replica->failure() : Error(opened.code, opened.damage);
    dropped.push_back({opened.disk, cause.what()});
  }
  if (next.empty())
    fail(cause.code(), "no replica of the metadata can be written: {}", cause.what());

  // The epoch rises with every session, so that a copy of the pool is soon known from the original.
  state.publish(std::move(next), state.acknowledged);
  {
    const std::lock_guard list(state.list_mutex);
    dropped.insert(dropped.end(), state.unopened.begin(), state.unopened.end());
    state.unopened = dropped;
  }
  for (const ReplicaProblem& problem : dropped) state.report(problem.disk, problem.what);
  state.started = true;
}

bool MetaStore::State::catch_up(Replica& replica, CommitId id, const Changes& changes) const {
  if (replica.number() == acknowledged) return true;
  if (replica.number() < id.base || replica.number() >= id.number) {
    replica.condemn(Error(EIO, "its files changed while the pool was being opened"));
    return false;
  }
  replica.start_commit(Batch(changes, id));
  return replica.finish_commit();
}

}  // namespace mendfs
