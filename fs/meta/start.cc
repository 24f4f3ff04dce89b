// Creates the replicas, and opens them for writing.

#include <algorithm>
#include <cerrno>

#include "fs/disk/label.h"
#include "fs/meta/meta_state.h"

namespace mendfs {
namespace {

using Mode = ReplicaOptions::Mode;

// The last batch of a commit, as a replica that lags behind it needs it. Nothing if it is lost.
std::optional<std::pair<CommitId, Changes>> last_batch(RecordSource& source, uint64_t number) {
  std::optional<std::string> value;
  if (!source.get(commit_key(number), value) || !value) return std::nullopt;
  CommitRecord record = decode_commit_record(*value);
  Changes changes;
  for (std::string& key : record.keys) {
    if (!source.get(key, value)) return std::nullopt;
    changes.emplace_hint(changes.end(), std::move(key), std::move(value));
  }
  return std::pair(CommitId{number, record.base}, std::move(changes));
}

}  // namespace

std::unique_ptr<MetaStore> MetaStore::create(Members& members, int replicas) {
  auto state = std::make_unique<State>(members);
  std::vector<DiskId> disks = state->candidates({});
  const auto ssds = std::ssize(state->trusted_ssds());
  const bool remote = members.has_read_feature(kBucketFeature);
  if (replicas < 1 || replicas > std::ssize(disks) - (remote ? 0 : ssds)) {
    fail(EINVAL, "{} replicas of the metadata do not fit on {} disks", replicas,
         std::ssize(disks) - ssds);
  }
  disks.resize(std::min(std::ssize(disks), ssds >= replicas ? ssds : ssds + replicas));
  state->wanted = replicas;
  const MutexLock lock(state->commit_mutex);
  state->acknowledged = state->attempted = 1;
  Replicas made;
  for (const DiskId id : disks) {
    const std::shared_ptr<Disk> disk = members.disk(id);
    if (!disk) fail(EIO, "a disk was lost: {}", members.describe_missing());
    Replica& replica =
        *made.emplace_back(std::make_shared<Replica>(disk, state->options_for(id, Mode::create)));
    replica.start_commit(Batch({}, {1, 1}, state->time().unix_seconds()));
    if (!replica.finish_commit()) throw replica.failure();
  }
  state->publish(std::move(made), 1);
  if (const std::string missing = members.describe_missing(); !missing.empty()) {
    fail(EIO, "a disk was lost: {}", missing);
  }
  state->started = true;
  return std::unique_ptr<MetaStore>(new MetaStore(std::move(state)));
}

// Opening for writing drops what follows a hole in the log, so each is first opened for reading.
void MetaStore::State::reopen(const Replicas& these) {
  Replicas next = all_replicas();
  for (const std::shared_ptr<Replica>& old : these) {
    const DiskId id = old->disk().id();
    const auto fits = [&, newest = attempted](const Opened& opened) {
      // A read-only pool must not move on to a commit that it did not recover.
      return opened.replica && opened.replica->number() >= acknowledged &&
             opened.replica->number() <= newest;
    };
    if (const auto disk = members.disk(id); started && disk && disk->read_only()) continue;
    const Error before = old->failure();
    old->retire();
    old->condemn(Error(ENOMEM, "it could not be opened again"));
    Opened opened = open_replica(id, options_for(id, Mode::read));
    if (fits(opened) && started) {
      ReplicaOptions options = options_for(id, Mode::write);
      options.damaged = old->damaged() || std::string_view(before.what()).starts_with("Corruption");
      opened.replica.reset();
      opened = open_replica(id, options);
      if (opened.replica && options.damaged) opened.replica->note_damage(before.what());
    }
    if (!fits(opened)) {
      old->condemn(Error(opened.code, opened.replica ? "it has lost commits" : opened.damage));
      continue;
    }
    std::ranges::replace(next, old, opened.replica);
    install(next, acknowledged);
  }
}

void MetaStore::revive() {
  State& state = *state_;
  const auto needed = [&] {
    const MutexLock list(state.list_mutex);
    Replicas chosen = state.replicas;
    if (std::ranges::any_of(chosen, &Replica::sound)) {
      std::erase_if(chosen, std::not_fn(&Replica::stalled));
    }
    return chosen;
  };
  if (needed().empty()) return;
  const MutexLock maintaining(state.maintain_mutex);
  const MutexLock lock(state.commit_mutex);
  state.reopen(needed());
}

// Brings those that lack the last, unacknowledged batch up to date. Returns why the last one
// failed.
Error MetaStore::State::open_for_writing() {
  const MutexLock lock(commit_mutex);
  const Replicas recovered = all_replicas();
  std::optional<std::pair<CommitId, Changes>> batch;
  if (std::ranges::any_of(recovered, [&](auto& one) { return one->number() < acknowledged; })) {
    batch = last_batch(*last_commit(true), acknowledged);
  }
  Replicas next;
  Error cause(EIO, "none is sound");
  for (Opened& opened : open_all(disks_of(recovered), Mode::write)) {
    const auto old = *std::ranges::find(recovered, opened.disk,
                                        [](const auto& one) { return one->disk().id(); });
    Replica* const replica = opened.replica.get();
    if (replica != nullptr && replica->number() != acknowledged) {
      if (batch && replica->number() >= batch->first.base && replica->number() < acknowledged) {
        replica->start_commit(Batch(batch->second, batch->first, loss.time));
        replica->finish_commit();
      } else {
        replica->condemn(Error(EIO, "it lacks the last commit"));
      }
    }
    if (replica != nullptr && replica->sound() && opened.mark.number == 0) replica->renew_mark();
    if (replica != nullptr && replica->stalled()) throw replica->failure();
    if (replica != nullptr && replica->sound()) {
      if (old->damaged()) replica->note_damage(old->failure().what());
      next.push_back(opened.replica);
      continue;
    }
    cause = replica != nullptr ? replica->failure() : Error(opened.code, opened.damage);
    old->condemn(cause);
    const MutexLock list(list_mutex);
    unopened.push_back({opened.disk, cause.what()});
  }
  if (next.empty() && is_full(cause) && !on_ssds()) return cause;
  // The epoch rises with every session, so that a copy of the pool is soon known from the original.
  if (!next.empty()) members.set_replica_set({disks_of(next), wanted, acknowledged});
  install(std::move(next), acknowledged);
  return cause;
}

void MetaStore::start_writing() {
  State& state = *state_;
  const MutexLock maintaining(state.maintain_mutex);
  if (state.started) return;
  state.members.require_writable();
  if (state.loss && state.salvage != State::Salvage::done) fail(EIO, "{}", state.loss.cause);
  const Error cause = state.open_for_writing();
  const auto writing = [&] {
    return std::ranges::any_of(state.all_replicas(),
                               [](auto& one) { return one->files().writable(); });
  };
  if (state.all_replicas().empty()) {
    for (const DiskId id : state.candidates({})) {
      if (state.clone_onto(id)) break;
    }
  }
  if (!writing() && state.members.has_read_feature(kBucketFeature) &&
      state.candidates({}).empty()) {
    fail(ENXIO,
         "no local member is there for the metadata: bring one back, or give a new one to 'mendfs "
         "add --ssd'. Without one, the pool can only be read");
  }
  if (!writing()) {
    fail(cause.code(), "no replica of the metadata can be written: {}", cause.what());
  }
  {
    const MutexLock lock(state.commit_mutex);
    state.number_floor =
        first_commit_of(state.members.stamp().epoch, state.members.keys() != nullptr);
  }
  state.older_copies.clear();
  MutexLock list(state.list_mutex);
  const std::vector<ReplicaProblem> unopened = state.unopened;
  const std::vector<ReplicaProblem> blemishes = state.blemishes;
  state.schedule.last = state.time().now();
  list.unlock();
  for (const ReplicaProblem& problem : unopened) state.report(problem.disk, problem.what);
  state.started = true;
  state.mend_blemishes(blemishes);
}

}  // namespace mendfs
