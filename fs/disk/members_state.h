#pragma once

#include <map>
#include <set>

#include "base/mutex.h"
#include "fs/disk/survey.h"
#include "fs/disk/tenure.h"

// Private to the files that implement Members.

namespace mendfs {

class MemberSearch;

// What is known of one member beyond its roster entry.
struct MemberSlot {
  std::shared_ptr<Disk> disk;  // Null if it was never attached.
  std::string identity;
  DeviceSpace space;
  Stamp held;                   // The settled stamp in its label.
  std::optional<Stamp> unsure;  // It may hold this instead, after a write that met a shortage.
  int bad_copies = 0;           // Of its label, as last seen.
  std::string problem;          // What was last found in its place.
  bool was_online = false;      // At the end of the last probe.
  bool older_copy = false;
  bool local = false;
  bool claimed = false;
  bool newer = false;
  std::optional<uint64_t> version;  // The member_version() at which its label was last read.

  bool full = false;
  Clock::time_point slow_since;
  Clock::time_point next_trial;
  int relapses = 0;

  [[nodiscard]] bool online() const { return disk && disk->online(); }
  [[nodiscard]] bool takes_writes() const { return online() && !disk->read_only(); }
  [[nodiscard]] Ailment ailment(bool is_full) const;
  // For an SSD, which may hold its replica already.
  [[nodiscard]] bool lacks_room(uint64_t replica_bytes, bool holds_it) const;
  void set_space(const DeviceSpace& measured);
};

struct Members::State {
  explicit State(MembersOptions chosen) : options(std::move(chosen)) {}

  const MembersOptions options;
  const Clock::time_point opened = options.time->now();
  uint32_t owner = 0;
  std::atomic<bool> writing = false;  // Whether a label change has begun.
  std::shared_ptr<Tenure> tenure;     // Set before any disk is attached.
  std::atomic<bool> has_claimed = false;
  std::atomic<uint64_t> replica_bytes = 0;

  // Serialises probes.
  Mutex probe_mutex;
  // By path. A slow one outlasts its probe.
  std::map<std::string, Survey> surveys GUARDED_BY(probe_mutex);
  std::set<std::string> named_paths GUARDED_BY(probe_mutex);  // Where the user expects members.

  // For missing buckets, since each look at one may be paid for.
  struct Backoff {
    Clock::time_point since;
    Clock::time_point until;
  };
  std::map<std::string, Backoff> backoffs GUARDED_BY(probe_mutex);

  // Serialises label writes and attachments.
  Mutex change_mutex;
  uint64_t highest_epoch GUARDED_BY(change_mutex) = 0;  // In any label that was seen or written.

  // Serialises claims.
  Mutex claim_mutex;

  // Never held during I/O.
  mutable Mutex mutex;
  Roster roster GUARDED_BY(mutex);
  std::map<DiskId, MemberSlot> slots GUARDED_BY(mutex);
  std::vector<DiskId> replaced_copies GUARDED_BY(mutex);
  uint64_t generation GUARDED_BY(mutex) = 1;
  bool degraded GUARDED_BY(mutex) = options.degraded;
  bool had_quorum GUARDED_BY(mutex) = false;
  bool settled GUARDED_BY(mutex) = true;
  Clock::time_point last_return GUARDED_BY(mutex) = Clock::time_point::min();

  // Either lock suffices to read the roster, since a change holds both.
  [[nodiscard]] const Roster& steady_roster() const
      REQUIRES(change_mutex) NO_THREAD_SAFETY_ANALYSIS {
    return roster;
  }
  [[nodiscard]] Claim claim() const { return options.read_only ? Claim::shared : Claim::exclusive; }
  [[nodiscard]] std::vector<std::shared_ptr<Disk>> online_disks() const;
  [[nodiscard]] std::vector<std::shared_ptr<Disk>> writable_disks() const;
  // With `unwritable`, also the read-only ones.
  [[nodiscard]] std::string describe_missing(bool unwritable = false) const;
  // Whether the disks that take writes may act for the pool.
  [[nodiscard]] bool has_quorum(const Roster& of) const REQUIRES(mutex);
  void require_writable();

  // Attaches the members of a pool that is being opened.
  std::vector<Sighting> gather(const MemberSearch& search);

  [[nodiscard]] Fate fate_of_writer(const Sighting& seen) const;
  // Throws EBUSY if the last writer is alive. False if it has only now closed the pool or lost it,
  // so that what was seen is out of date.
  [[nodiscard]] bool succeed_writer(const std::vector<Sighting>& members);
  [[nodiscard]] bool await_silence(const std::map<DiskId, const Sighting*>& doubtful) const;
  // Leaves this writer's note on the online disks that lack it.
  void claim_members(bool contested = false);
  void release_members() const;
  [[nodiscard]] std::shared_ptr<Disk> make_disk(DiskId id, const Sighting& seen) const;

  void attach(const Member& member, const Sighting& seen) REQUIRES(change_mutex);
  void publish(Roster next) REQUIRES(change_mutex);
  void begin_change(Roster& next) REQUIRES(change_mutex);
  Ticket start_label(Disk& disk, const Roster& next) REQUIRES(change_mutex);
  bool write_labels(const Roster& next) REQUIRES(change_mutex);
  bool try_change(Roster& next) REQUIRES(change_mutex);
  void finish_change(Roster next) REQUIRES(change_mutex);
  [[nodiscard]] std::vector<Sighting> claim_unused(const std::vector<std::string>& paths) const
      REQUIRES(change_mutex);

  [[nodiscard]] std::map<std::string, Claim> paths_to_probe() const REQUIRES(probe_mutex);
  void back_off(const std::string& path) REQUIRES(probe_mutex);
  [[nodiscard]] bool readmit(const Sighting& seen) REQUIRES(probe_mutex);

  // Takes the disk offline unless it is what was seen at its path.
  void confirm(Disk& disk, const Sighting& seen);
  // Records what was seen at the path of a missing member.
  void explain(const std::string& path, const std::string& problem, bool newer = false);
  // Asks the directories that are held open. Returns the read-only disks that seem to be so no
  // more.
  std::vector<std::shared_ptr<Disk>> check_filesystems(
      const std::vector<std::shared_ptr<Disk>>& disks);

  // members_ailing.cc.
  void mark_read_only(Disk& disk);
  // True if the disk takes writes again. Its label is then out of date.
  bool resume_writing_to(Disk& disk);
  // Adds the disks that have done too little of late to be compared with it.
  bool has_turned_slow(const Disk& disk, std::set<DiskId>& to_try) const REQUIRES(mutex);
  void judge_paces();
  void wake_disks() const;
};

}  // namespace mendfs
