// Finds the pool's state in what a crash or a loss has left. Writes nothing.

#include <algorithm>
#include <cerrno>

#include "fs/meta/meta_state.h"
#include "fs/meta/remains.h"

namespace mendfs {
namespace {

using Mode = ReplicaOptions::Mode;

std::string ends_early(uint64_t number, uint64_t expected) {
  return fmt::format("it ends at commit {}, but had reached {}", number, expected);
}

int64_t time_of(RecordSource& source, uint64_t commit) {
  std::optional<std::string> value;
  return source.get(time_key(), value) ? decode_commit_time(commit, value.value_or("")) : 0;
}

// The last commit that the replica knows to have been acknowledged. Zero if that cannot be read.
uint64_t base_of(Replica& replica) {
  std::optional<std::string> value;
  if (!replica.get(commit_key(replica.number()), value) || !value) return 0;
  return Decoder(*value, "commit record").varint();
}

}  // namespace

MetaStore::State::Opened MetaStore::State::open_replica(DiskId id,
                                                        const ReplicaOptions& options) const {
  Opened opened{.disk = id, .damage = "its disk is offline"};
  const std::shared_ptr<Disk> disk = members.disk(id);
  if (!disk) return opened;
  try {
    opened.mark = ask_disk(*disk, [pool = options.pool](Directory& member) {
      return ReplicaFolder(member, kReplicaDirectory).read_mark(pool);
    });
    opened.replica = std::make_shared<Replica>(disk, options);
    if (opened.replica->number() < opened.mark.number) {
      throw Error(EIO, ends_early(opened.replica->number(), opened.mark.number));
    }
    opened.damage.clear();
  } catch (const Error& error) {
    rethrow_shortage(error);
    opened.replica.reset();
    opened.damage = error.what();
    opened.code = error.code();
  }
  return opened;
}

std::vector<MetaStore::State::Opened> MetaStore::State::open_all(const std::vector<DiskId>& disks,
                                                                 Mode mode) const {
  std::vector<Opened> all;
  all.reserve(disks.size());
  for (const DiskId id : disks) all.push_back({id});
  for_each_at_once(all, members, [&](Opened& opened) {
    opened = open_replica(opened.disk, options_for(opened.disk, mode));
  });
  std::erase_if(all, [&](const Opened& opened) { return !members.disk(opened.disk); });
  return all;
}

// Returns the last commit that any member knows to have been acknowledged.
uint64_t MetaStore::State::take_in(const HeldCheckpoints& held) {
  uint64_t known = held.heads.empty() ? 0 : held.heads.front().commit;
  for (const auto& [disk, one] : held.by_disk) known = std::max(known, one.witnessed);
  for (const auto& [disk, one] : held.by_disk) {
    if (one.witnessed < known) lagging.push_back(disk);
  }
  if (held.heads.empty()) return known;
  for (const CheckpointHead& head : held.heads) revision = std::max(revision, head.revision);
  const CheckpointHead& newest = held.heads.front();
  checkpoint = std::make_shared<Checkpoint>(members, newest);
  weigh_checkpoint(newest);
  const MutexLock list(list_mutex);
  schedule.state.time = newest.time;
  schedule.commit = newest.commit;
  for (const auto& [disk, one] : held.by_disk) {
    if (one.head && !one.head->is_older_than(newest)) schedule.state.holders.push_back(disk);
    const auto member = members.disk(disk);
    if (one.head && one.head->commit > lag.commit && member && !member->is_ssd()) {
      lag = {.commit = one.head->commit, .time = one.head->time};
    }
  }
  return known;
}

// Every replica took each acknowledged commit, so one that is behind `known` has lost some.
void MetaStore::State::choose_replicas(std::vector<Opened>& all, uint64_t& known) {
  for (const Opened& opened : all) {
    known = std::max({known, opened.mark.base, opened.replica ? base_of(*opened.replica) : 0});
    highest_seen = std::max({highest_seen, known, opened.mark.number});
  }
  for (Opened& opened : all) {
    if (opened.replica && opened.replica->number() >= known) {
      acknowledged = std::max(acknowledged.load(), opened.replica->number());
      members.set_replica_bytes(opened.replica->stored_bytes());
      std::string what = find_blemish(*opened.replica);
      const MutexLock list(list_mutex);
      replicas.push_back(opened.replica);
      if (!what.empty()) blemishes.push_back({opened.disk, std::move(what)});
      continue;
    }
    if (opened.replica) opened.damage = ends_early(opened.replica->number(), known);
    const MutexLock list(list_mutex);
    unopened.push_back({opened.disk, opened.damage});
  }
}

void MetaStore::State::recover() {
  const MutexLock checkpointing(checkpoint_mutex);
  const MutexLock lock(commit_mutex);
  const ReplicaSet named = members.replica_set();
  if (named.disks.empty()) {
    fail(EINVAL,
         "the pool's creation was not completed: empty its directories and create it again");
  }
  wanted = named.wanted;
  const HeldCheckpoints held = find_checkpoints(members);
  uint64_t known = std::max(named.commit, take_in(held));
  // Every writer raises the epoch before its first commit.
  was_closed = checkpoint && checkpoint->head().closed == members.stamp() &&
               checkpoint->head().commit == known;
  MutexLock list(list_mutex);
  blemishes = check_heads(held, was_closed);
  list.unlock();

  std::vector<Opened> all = open_all(named.disks, Mode::read);
  Remains remains(members, [this](DiskId id) { return options_for(id, Mode::tables); });
  if (!was_closed) {
    for (const DiskId id : named.disks) remains.take_logs(id);
    known = std::max(known, remains.journal().last_acknowledged());
  }
  choose_replicas(all, known);
  list.lock();
  const Replicas chosen = replicas;
  const bool incomplete = !unopened.empty() || chosen.size() < wanted;
  list.unlock();
  if (incomplete) {
    for (const auto& disk : online_disks(members)) {
      if (!std::ranges::binary_search(disks_of(chosen), disk->id())) remains.take_all(disk->id());
    }
  }
  if (chosen.empty()) piece_together(remains, all, known);
  attempted = acknowledged;
  highest_seen = std::max(highest_seen, attempted);
  fall_back_on(remains, held);
}

// With no sound replica, the state is the last that the logs lead to from any tables or checkpoint.
void MetaStore::State::piece_together(const Remains& remains, const std::vector<Opened>& named,
                                      uint64_t known) {
  std::set<uint64_t> starts;
  if (checkpoint) starts.insert(checkpoint->head().commit);
  // Only a replica that the labels name can tell that no later commit was made.
  bool vouched = was_closed;
  for (const Remains::Tables& tables : remains.tables()) {
    if (tables.commit != 0) starts.insert(tables.commit);
    const DiskId disk = tables.replica->disk().id();
    if (std::ranges::count(named, disk, &Opened::disk) > 0 && tables.mark != 0) {
      vouched = true;
      known = std::max(known, tables.mark);
    }
  }
  for (const Opened& opened : named) {
    vouched = vouched || opened.mark.number != 0;
    known = std::max(known, opened.mark.number);
  }
  acknowledged = remains.journal().reach(starts);
  loss.older = !vouched || acknowledged < known;
  for (const Remains::Tables& tables : remains.tables()) {
    if (remains.likely_commit(tables) <= acknowledged) continue;
    acknowledged = remains.likely_commit(tables);
    loss.older = true;
  }
  if (acknowledged == 0) {
    // Tables that cannot tell their commit are still better than nothing.
    for (const Remains::Tables& tables : remains.tables()) {
      acknowledged = std::max<uint64_t>({acknowledged, tables.mark, 1});
    }
    if (acknowledged == 0) fail(EIO, "{}", describe_damage("no replica of the metadata is left"));
  }
}

// Each copy that the logs bring up to the recovered commit can stand in for the replicas. The
// others are of use only where that has gaps.
void MetaStore::State::fall_back_on(const Remains& remains, const HeldCheckpoints& held) {
  const Journal::Lineage lineage = remains.journal().lineage(acknowledged);
  Replicas likely;
  loss.time = lineage.time();
  for (const Remains::Tables& tables : remains.tables()) {
    if (tables.commit == acknowledged) loss.time = time_of(*tables.replica, acknowledged);
    if (tables.commit != 0 && lineage.includes(tables.commit)) {
      fallback->add(tables.replica);
    } else if (remains.likely_commit(tables) == acknowledged) {
      likely.push_back(tables.replica);
    } else if (tables.commit <= acknowledged) {
      older_copies[tables.commit != 0 ? tables.commit : tables.mark].push_back(tables.replica);
    }
  }
  for (const CheckpointHead& head : held.heads) {
    if (head.commit == acknowledged) loss.time = head.time;
    if (&head == &held.heads.front() && lineage.includes(head.commit)) {
      fallback->add(checkpoint);
    } else {
      older_copies[head.commit].push_back(std::make_shared<Checkpoint>(members, head));
    }
  }
  for (const auto& replica : all_replicas()) {
    if (replica->number() == acknowledged) loss.time = time_of(*replica, acknowledged);
  }
  for (const auto& replica : likely) fallback->add(replica);
  fallback->start_from(lineage.changes());
  const MutexLock list(list_mutex);
  schedule.unfinished = !fallback->has_checkpoint();
}

std::string MetaStore::State::describe_damage(std::string text) const {
  const MutexLock list(list_mutex);
  std::vector<ReplicaProblem> damage = unopened;
  for (const auto& replica : replicas) {
    if (!replica->intact()) damage.push_back({replica->disk().id(), replica->failure().what()});
  }
  for (const auto& [id, what] : damage) {
    if (const auto disk = members.disk(id)) {
      text += fmt::format("; the one on {} is damaged: {}", disk->path(), what);
    }
  }
  const std::string missing = members.describe_missing();
  return missing.empty() ? text : text + "; these disks are missing: " + missing;
}

std::unique_ptr<MetaStore> MetaStore::open(Members& members, bool accept_older) {
  auto state = std::make_unique<State>(members);
  state->recover();
  if (state->loss.older) {
    state->loss.cause = state->describe_damage("no replica of the metadata is up to date");
    if (!accept_older) fail(EIO, "{}", state->loss.cause);
  }
  std::unique_ptr<MetaStore> store(new MetaStore(std::move(state)));
  if (store->replicas().empty()) store->look_for_gaps();
  return store;
}

}  // namespace mendfs
