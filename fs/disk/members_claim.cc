// Keeps a pool to one writer where locks do not reach.

#include <algorithm>

#include "fs/disk/ask_all.h"
#include "fs/disk/guarded_directory.h"
#include "fs/disk/members_state.h"
#include "fs/disk/remote.h"

namespace mendfs {
namespace {

using Disks = std::vector<std::shared_ptr<Disk>>;

// Several probes of a writer that is alive.
constexpr std::chrono::seconds kSilence{10};
constexpr std::chrono::milliseconds kListenPause{200};
// Lets a rival's last look expire, and a note that it was about to write arrive.
constexpr std::chrono::milliseconds kClaimPause = 3 * kLookLife;

bool knock_at(Directory& directory) {
  set_knock(guard_of(directory).directory(), true);
  return true;
}

bool claim_in(Directory& directory) {
  guard_of(directory).claim();
  return true;
}

bool look_in(Directory& directory) {
  guard_of(directory).look();
  return true;
}

bool release_in(Directory& directory) {
  guard_of(directory).release();
  return true;
}

}  // namespace

Fate Members::State::fate_of_writer(const Sighting& seen) const {
  // A bucket's lock is its lease, which reaches every host.
  if (!seen.note || is_bucket(seen.path)) return Fate::gone;
  const Note ours = tenure->note_for(seen.directory->is_local(), seen.identity);
  return seen.note->token == ours.token ? Fate::gone : fate_of(*seen.note, ours, *options.io);
}

bool Members::State::succeed_writer(const std::vector<Sighting>& members) {
  std::map<DiskId, const Sighting*> doubtful;
  bool take_over = false;
  for (const Sighting& seen : members) {
    const Fate fate = fate_of_writer(seen);
    take_over = take_over || fate != Fate::gone;
    const std::optional<Label>& label = seen.label();
    if (label && fate == Fate::unknown) doubtful[label->disk] = &seen;
  }
  if (!doubtful.empty() && !await_silence(doubtful)) return false;
  // Should that writer wake, it must find itself superseded before this one reads any metadata.
  if (take_over && !options.read_only) claim_members(true);
  return true;
}

// False if a note changes meanwhile.
bool Members::State::await_silence(const std::map<DiskId, const Sighting*>& doubtful) const {
  const auto note_on = [&](DiskId id) { return doubtful.at(id)->note.value_or(Note{}); };
  const std::string writer = note_on(doubtful.begin()->first).writer();
  if (options.read_only) {
    log_warning("{} has not closed the pool. If it is still writing, sound files may seem damaged",
                writer);
    return true;
  }
  Disks disks = online_disks();
  std::erase_if(disks, [&](const auto& disk) { return !doubtful.contains(disk->id()); });
  const auto knocked = ask_all(disks, options.disk.deadline, knock_at).unless_short();
  std::erase_if(disks, [&](const auto& disk) { return !knocked.contains(disk->id()); });
  if (disks.empty()) {
    fail(EBUSY,
         "the pool may be in use by {}, which cannot be asked since {}/{} takes no write. "
         "If that process has ended, delete that file from every member",
         writer, doubtful.begin()->second->path, kNoteFile);
  }
  // The pauses are counted, so that a stop of this process does not pass for the other's silence.
  for (auto left = kSilence / kListenPause; left > 0; --left) {
    options.time->sleep(kListenPause);
    for (const auto& [id, note] : ask_all(disks, options.disk.deadline, read_note).unless_short()) {
      if (!note) continue;
      if (note->closed || note->token != note_on(id).token) return false;
      if (!note->knocked) {
        fail(EBUSY, "the pool is in use: {} is writing to {}. Unmount it there first",
             note->writer(), doubtful.at(id)->path);
      }
    }
  }
  log_warning("taking over the pool from {}, which has not answered for {} s", writer,
              kSilence.count());
  return true;
}

void Members::State::claim_members(bool contested) {
  const MutexLock claiming(claim_mutex);
  Disks disks;
  {
    const MutexLock lock(mutex);
    for (const auto& [id, slot] : slots) {
      if (slot.claimed || !slot.takes_writes()) continue;
      disks.push_back(slot.disk);
      contested = contested || !slot.local;
    }
  }
  if (disks.empty()) return;
  has_claimed = true;
  // Of two writers that start together, the later stops at the first disk and spoils no other.
  // A disk that takes no note is left to fail at its label.
  (void)ask_all({disks.front()}, options.disk.deadline, claim_in).unless_short();
  (void)ask_all({disks.begin() + 1, disks.end()}, options.disk.deadline, claim_in).unless_short();
  if (contested && !tenure->ended()) options.time->sleep(kClaimPause);
  (void)ask_all(disks, options.disk.deadline, look_in).unless_short();
  tenure->require_current();
  const MutexLock lock(mutex);
  for (auto& [id, slot] : slots) {
    if (std::ranges::find(disks, slot.disk) != disks.end()) slot.claimed = true;
  }
}

void Members::State::release_members() const {
  if (!has_claimed) return;
  const Disks disks = online_disks();
  for (const auto& disk : disks) disk->drain();
  // The last commit is over, so a disk that hangs now is not worth its deadline.
  (void)ask_all(disks, kPatience, release_in);
  for (const auto& disk : disks) disk->take_offline("closed");
}

}  // namespace mendfs
