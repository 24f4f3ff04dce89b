#include <algorithm>
#include <cerrno>

#include "base/error.h"
#include "base/log.h"
#include "fs/disk/guarded_directory.h"
#include "fs/disk/members_state.h"
#include "fs/disk/metered_directory.h"
#include "fs/disk/remote.h"

namespace mendfs {

std::vector<std::shared_ptr<Disk>> Members::State::online_disks() const {
  const MutexLock lock(mutex);
  std::vector<std::shared_ptr<Disk>> disks;
  for (const auto& [id, slot] : slots) {
    if (slot.online()) disks.push_back(slot.disk);
  }
  return disks;
}

std::vector<std::shared_ptr<Disk>> Members::State::writable_disks() const {
  std::vector<std::shared_ptr<Disk>> disks = online_disks();
  std::erase_if(disks, [](const auto& disk) { return disk->read_only(); });
  return disks;
}

namespace {

std::string problem_of(const MemberSlot& slot) {
  if (slot.online()) return slot.disk->read_only() ? "it is read-only" : "";
  if (!slot.problem.empty()) return slot.problem;
  return slot.disk ? slot.disk->problem() : "it was not among the directories that were named";
}

}  // namespace

std::string Members::State::describe_missing(bool unwritable) const {
  const MutexLock lock(mutex);
  std::string text;
  for (const RosterEntry& entry : roster.entries) {
    const MemberSlot& slot = slots.at(entry.member.id);
    if (unwritable ? slot.takes_writes() : slot.online()) continue;
    text += fmt::format("{}{} ({})", text.empty() ? "" : ", ", entry.member.path, problem_of(slot));
  }
  return text;
}

bool Members::State::has_quorum(const Roster& of) const {
  size_t present = 0;
  size_t missing = 0;
  for (const RosterEntry& entry : of.entries) {
    if (entry.member.is_data_disk())
      ++(slots.at(entry.member.id).takes_writes() ? present : missing);
  }
  if (present == 0) return false;
  // Those that are missing must never be a majority, which could mount without these commits.
  return present > missing || degraded ||
         (had_quorum && present == missing && missing < of.replicas.wanted);
}

void Members::State::require_writable() {
  if (options.read_only) fail(EROFS, "the pool was opened read-only");
  tenure->require_current();
  MutexLock lock(mutex);
  const bool quorum = has_quorum(roster);
  lock.unlock();
  if (!quorum) {
    fail(EROFS, "the pool is read-only while half of its disks or more are missing: {}",
         describe_missing(true));
  }
  claim_members();
}

std::shared_ptr<Disk> Members::State::make_disk(DiskId id, const Sighting& seen) const {
  DiskWatch watch{.on_spin_up = [this] { wake_disks(); }};
  Sighting metered = seen;
  metered.directory = metered_directory(seen.directory, watch.pace, options.disk.run_inline);
  auto directory = guarded_directory(std::make_shared<Guard>(tenure, id, metered));
  DiskOptions limits = options.disk;
  if (is_bucket(seen.path)) {
    // Its client gives up on a silent server by itself, and a shard may take long over a slow link.
    limits.deadline =
        std::max<std::chrono::milliseconds>(limits.deadline, std::chrono::minutes(10));
    watch.on_spin_up = nullptr;
  }
  auto disk = std::make_shared<Disk>(id, seen.path, std::move(directory), limits, options.time,
                                     std::move(watch));
  disk->set_read_only(seen.read_only);
  tenure->cover(disk);
  return disk;
}

void Members::State::attach(const Member& member, const Sighting& seen) {
  const DiskId id = member.id;
  MemberSlot slot{.disk = make_disk(id, seen),
                  .identity = seen.identity,
                  .local = seen.directory->is_local(),
                  .version = seen.has(kShardDirectory) ? seen.version : std::nullopt};
  slot.disk->set_ssd(member.ssd);
  slot.set_space(seen.space);
  const MutexLock lock(mutex);
  if (const std::optional<Label>& label = seen.label()) {
    slot.held = label->roster.settled;
    slot.older_copy = slot.held.epoch < slots[id].held.epoch || is_older_copy(*label, roster);
    slot.bad_copies = seen.copies.missing + seen.copies.damaged;
    highest_epoch = std::max(highest_epoch, label->roster.stamp.epoch);
    for (const RosterEntry& theirs : label->roster.entries) {
      if (RosterEntry* ours = roster.find(theirs.member.id)) ours->learn_from(theirs);
    }
  }
  if (RosterEntry* entry = roster.find(id)) {
    entry->member.path = seen.path;
    entry->path_trusted = true;
  }
  std::swap(slots[id], slot);
  generation += 2;  // generation() counted the disk that this one replaces.
}

Members::Members(std::unique_ptr<State> state) : state_(std::move(state)) {}

Members::~Members() {
  try {
    state_->release_members();
  } catch (const std::exception& error) {
    log_info("cannot mark the pool as closed: {}", error.what());
  }
  for (const auto& [id, slot] : state_->slots) {
    if (slot.disk) slot.disk->close();
  }
}

PoolId Members::pool_id() const {
  const MutexLock lock(state_->mutex);
  return state_->roster.pool;
}

uint32_t Members::owner() const { return state_->owner; }

const MembersOptions& Members::options() const { return state_->options; }

bool Members::writable() const {
  const MutexLock lock(state_->mutex);
  return !state_->options.read_only && !state_->tenure->ended() &&
         state_->has_quorum(state_->roster);
}

void Members::require_writable() const { state_->require_writable(); }

bool Members::superseded() const { return state_->tenure->ended(); }

void Members::allow_degraded() {
  const MutexLock lock(state_->mutex);
  state_->degraded = true;
}

std::vector<MemberStatus> Members::list() const {
  const MutexLock lock(state_->mutex);
  std::vector<MemberStatus> all;
  for (const RosterEntry& entry : state_->roster.entries) {
    const MemberSlot& slot = state_->slots.at(entry.member.id);
    MemberStatus& status = all.emplace_back(entry.member, slot.online(), "", slot.space);
    status.older_copy = slot.older_copy;
    const bool has_replica = std::ranges::count(state_->roster.replicas.disks, entry.member.id) > 0;
    status.ailment = slot.ailment(
        entry.member.ssd ? slot.lacks_room(state_->replica_bytes, has_replica) : slot.full);
    if (status.online) continue;
    status.newer = slot.newer;
    status.problem = problem_of(slot);
    status.offline_since = slot.disk ? slot.disk->offline_since() : state_->opened;
  }
  return all;
}

bool Members::has_ssds() const { return has_read_feature(kSsdFeature); }

std::shared_ptr<Disk> Members::disk(DiskId id) const {
  const MutexLock lock(state_->mutex);
  const auto found = state_->slots.find(id);
  return found != state_->slots.end() && found->second.online() ? found->second.disk : nullptr;
}

uint64_t Members::generation() const {
  const MutexLock lock(state_->mutex);
  // A disk goes offline without telling anyone.
  return state_->generation + std::ranges::count_if(state_->slots, [](const auto& item) {
           return item.second.disk && !item.second.online();
         });
}

Members::Upheaval Members::upheaval() const {
  const MutexLock lock(state_->mutex);
  Upheaval upheaval{Clock::time_point::min(), state_->last_return};
  for (const auto& [id, slot] : state_->slots) {
    if (!slot.disk || slot.online()) continue;
    upheaval.last_loss = std::max(upheaval.last_loss, slot.disk->lost_at());
  }
  return upheaval;
}

ReplicaSet Members::replica_set() const {
  const MutexLock lock(state_->mutex);
  return state_->roster.replicas;
}

void Members::set_replica_bytes(uint64_t bytes) { state_->replica_bytes = bytes; }

uint64_t Members::replica_bytes() const { return state_->replica_bytes; }

bool Members::has_read_feature(uint64_t feature) const {
  const MutexLock lock(state_->mutex);
  return (state_->roster.read_features & feature) != 0;
}

Stamp Members::stamp() const {
  const MutexLock lock(state_->mutex);
  return state_->roster.settled;
}

bool Members::settled() const {
  const MutexLock lock(state_->mutex);
  return state_->settled;
}

std::string Members::describe_missing() const { return state_->describe_missing(); }

}  // namespace mendfs
