// Members that are there but unwell: read-only, full, slow, or merely asleep.

#include <algorithm>
#include <array>

#include "fs/disk/guarded_directory.h"
#include "fs/disk/members_state.h"
#include "fs/disk/remote.h"
#include "fs/disk/running_time.h"

namespace mendfs {
namespace {

using namespace std::chrono_literals;

// A full disk stays so until it has more than any pool's reserve, since the replica that it has
// lost, or a few deleted shards, do not make it take writes again.
constexpr uint64_t kRoomyShare = 12;
constexpr uint64_t kRoomyBytes = 512 * kMiB;

// A slow disk has recovered after this many prompt answers in a row, and no sooner than a time that
// doubles with each relapse.
constexpr uint64_t kPromptAnswers = 3 * Pace::kSampleAnswers;
constexpr Clock::duration kLeastSlowTime = 4s;
constexpr int kMostRelapses = 8;
// Trials come at each probe at first, and then ever more seldom.
constexpr int kTrialShare = 30;
constexpr Clock::duration kLongestTrialPause = 5min;
// A disk that has not been used for this long is not worth waking the others.
constexpr Clock::duration kSuspicionTime = 10s;

void try_out(Directory& directory, bool write) {
  for (size_t round = 0; round < Pace::kSampleAnswers / (write ? 2 : 1); ++round) {
    (void)read_first_label(directory, Caching::direct);
    if (write) guard_of(directory).rewrite_note();
  }
}

}  // namespace

const char* ailment_name(Ailment ailment) {
  constexpr std::array kNames = {"", "read-only", "slow", "full"};
  return kNames.at(static_cast<size_t>(ailment));
}

uint64_t metadata_reserve(uint64_t disk_bytes) {
  return std::clamp(disk_bytes / 100, 512 * kKiB, 4 * kGiB);
}

// Well above what it needs to keep one, so that a replica that has left does not return at once.
uint64_t room_for_replica(uint64_t ssd_bytes, uint64_t replica_bytes) {
  const uint64_t logs = std::min(ssd_bytes / 32, 32 * kMiB);
  return 2 * (metadata_reserve(ssd_bytes) + replica_bytes) + logs;
}

bool MemberSlot::lacks_room(uint64_t replica_bytes, bool holds_it) const {
  // A replica rewrites a part of itself at a time.
  return space.free_bytes < (holds_it ? metadata_reserve(space.total_bytes) + replica_bytes / 4
                                      : room_for_replica(space.total_bytes, replica_bytes));
}

void MemberSlot::set_space(const DeviceSpace& measured) {
  space = measured;
  const uint64_t reserve = metadata_reserve(space.total_bytes);
  // The pool's own shards leave the whole reserve.
  if (space.free_bytes < reserve / 2) full = true;
  if (space.free_bytes > reserve + std::min(space.total_bytes / kRoomyShare, kRoomyBytes)) {
    full = false;
  }
}

Ailment MemberSlot::ailment(bool is_full) const {
  if (!online()) return Ailment::none;
  if (disk->read_only()) return Ailment::read_only;
  if (disk->slow()) return Ailment::slow;
  return is_full ? Ailment::full : Ailment::none;
}

void Members::State::mark_read_only(Disk& disk) {
  const MutexLock lock(mutex);
  if (disk.read_only()) return;
  disk.set_read_only(true);
  ++generation;
}

bool Members::State::resume_writing_to(Disk& disk) {
  const MutexLock change(change_mutex);
  // Only a write tells of a server that refuses them.
  const auto rewrite_label = [keys = options.keys](Directory& directory) {
    const std::optional<Label> label = read_label(directory, keys).label;
    if (!label || label->roster.encrypted() != (label->roster.keys != nullptr))
      fail(EIO, "its label cannot be read");
    write_label(directory, *label);
  };
  try {
    if (writing) disk.submit(Priority::foreground, rewrite_label).wait();
  } catch (const Error&) {
    return false;
  }
  const MutexLock lock(mutex);
  const auto found = slots.find(disk.id());
  if (found == slots.end() || found->second.disk.get() != &disk) return false;
  disk.set_read_only(false);
  found->second.claimed = false;
  had_quorum = had_quorum || has_quorum(roster);
  last_return = running_time();
  ++generation;
  return true;
}

bool Members::State::has_turned_slow(const Disk& disk, std::set<DiskId>& to_try) const {
  const Pace::Reading reading = disk.pace().read();
  if (!is_suspect(reading) || reading.last_answer + kSuspicionTime < running_time()) return false;
  std::vector<Pace::Reading> peers;
  for (const RosterEntry& entry : roster.entries) {
    const DiskId id = entry.member.id;
    const MemberSlot& peer = slots.at(id);
    if (id == disk.id() || entry.member.role == Role::spare || !peer.online()) continue;
    if (entry.member.ssd != disk.is_ssd()) continue;
    if (is_bucket(entry.member.path) != is_bucket(disk.path())) continue;
    peers.push_back(peer.disk->pace().read());
    if (!is_comparable(reading, peers.back())) to_try.insert(id);
  }
  return lags_behind(reading, peers);
}

void Members::State::judge_paces() {
  const Clock::time_point now = options.time->now();
  std::set<DiskId> to_try;
  MutexLock lock(mutex);
  for (auto& [id, slot] : slots) {
    if (!slot.online()) continue;
    Disk& disk = *slot.disk;
    const uint64_t prompt = disk.pace().read().prompt_in_row;
    if (!disk.slow()) {
      if (!has_turned_slow(disk, to_try)) continue;
      disk.set_slow(true);
      slot.slow_since = slot.next_trial = now;
    } else if (prompt >= kPromptAnswers &&
               now >= slot.slow_since + kLeastSlowTime * (1 << slot.relapses)) {
      disk.pace().forgive();
      disk.set_slow(false);
      slot.relapses = std::min(slot.relapses + 1, kMostRelapses);
    } else if (now >= slot.next_trial ||
               (prompt >= Pace::kSampleAnswers && prompt < kPromptAnswers)) {
      // Nothing else may be asked of it, now that it is avoided.
      slot.next_trial = now + std::min((now - slot.slow_since) / kTrialShare, kLongestTrialPause);
      to_try.insert(id);
    }
  }
  std::vector<std::pair<std::shared_ptr<Disk>, bool>> trials;
  for (const DiskId id : to_try) {
    const MemberSlot& slot = slots.at(id);
    if (slot.disk->idle()) trials.emplace_back(slot.disk, slot.claimed && slot.takes_writes());
  }
  lock.unlock();
  for (const auto& [disk, write] : trials) {
    disk->submit(Priority::foreground, [write = write](Directory& d) { try_out(d, write); });
  }
}

// Disks that were left alone together went to sleep together, and whatever woke one is likely to
// need the others next: for the rest of its stripe, for a commit, or for a checkpoint. Not so
// with the metadata on an SSD: then most reads need one disk, and writes ask theirs side by side.
void Members::State::wake_disks() const {
  std::vector<std::shared_ptr<Disk>> sleepers;
  {
    const MutexLock lock(mutex);
    if ((roster.read_features & kSsdFeature) != 0) return;
    for (const RosterEntry& entry : roster.entries) {
      const MemberSlot& slot = slots.at(entry.member.id);
      if (entry.member.role != Role::spare && slot.online()) sleepers.push_back(slot.disk);
    }
  }
  for (const auto& disk : sleepers) {
    if (is_bucket(disk->path()) || !disk->may_be_asleep() || !disk->idle()) continue;
    disk->submit(Priority::foreground,
                 [](Directory& directory) { (void)read_first_label(directory, Caching::direct); });
  }
}

}  // namespace mendfs
