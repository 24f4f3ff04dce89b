#pragma once

#include <chrono>
#include <memory>
#include <string>
#include <vector>

#include "base/ids.h"
#include "base/memory.h"
#include "base/time_source.h"
#include "fs/crypt/keyholder.h"
#include "fs/disk/disk.h"

namespace mendfs {

enum class Role : uint8_t {
  active,   // Takes new shards, unless it is an SSD.
  spare,    // Holds nothing until a rebuild needs it.
  leaving,  // Takes no new shards: it is being drained, or is lost and being rebuilt elsewhere.
};

// Why a member is leaving.
enum class Departure : uint8_t { asked, overdue };

struct Member {
  DiskId id{};
  std::string path;  // Where it was last seen.
  Role role = Role::active;
  DiskId successor{};  // For a leaving member: the disk that should get its shards, if any.
  Departure departure = Departure::asked;
  bool ssd = false;  // It holds a replica of the metadata, and no shards. Never a spare.

  // It counts for the quorum, and against the code's tolerance.
  [[nodiscard]] bool is_data_disk() const { return !ssd && role != Role::spare; }
  // The same, and it is not leaving.
  [[nodiscard]] bool is_for_shards() const { return !ssd && role == Role::active; }
};

// What is wrong with a member that is online. Of several, the first counts.
enum class Ailment : uint8_t {
  none,
  read_only,  // It is read from. For labels, quorums and new data it is as good as missing.
  slow,       // Far slower than the others.
  full,  // Fuller than the pool's own shards ever leave a disk. An SSD: too full for a replica.
};

// "read-only", "slow", "full", or "" for none.
const char* ailment_name(Ailment ailment);

// The room that shards leave on a disk of that size.
uint64_t metadata_reserve(uint64_t disk_bytes);
// The free room that an SSD needs to be given a replica of that size.
uint64_t room_for_replica(uint64_t ssd_bytes, uint64_t replica_bytes);

struct MemberStatus {
  Member member;
  bool online = false;
  std::string problem;  // Why it is not online, for the operator.
  DeviceSpace space;    // As last measured.
  std::chrono::steady_clock::time_point offline_since;
  // When it was attached, its label was older than any that the pool can have left on it.
  bool older_copy = false;
  Ailment ailment = Ailment::none;
  // It is there, but stays offline, since it holds a later state than the one that was opened.
  bool newer = false;

  [[nodiscard]] bool takes_writes() const { return online && ailment != Ailment::read_only; }
  [[nodiscard]] bool takes_shards() const { return takes_writes() && member.is_for_shards(); }
  [[nodiscard]] bool is_fit_ssd() const {
    return member.ssd && member.role == Role::active && online && ailment == Ailment::none;
  }
};

// Names one label change. The random token tells apart two histories that reach the same epoch.
struct Stamp {
  uint64_t epoch = 0;
  uint64_t token = 0;
  bool operator==(const Stamp&) const = default;
};

// Where the metadata is.
struct ReplicaSet {
  std::vector<DiskId> disks;
  uint32_t wanted = 0;  // One more than the losses that the pool is meant to survive.
  uint64_t commit = 0;  // Each of these disks has held this commit, or a later one.
};

struct MembersOptions {
  std::shared_ptr<Io> io = posix_io();
  std::shared_ptr<const TimeSource> time = std::make_shared<TimeSource>();
  DiskOptions disk;
  MemoryLimit memory;
  bool read_only = false;                  // No member gets any write.
  bool degraded = false;                   // Allows writing with half of the disks or more missing.
  std::chrono::milliseconds lock_wait{0};  // For a pool that another process holds.
  std::chrono::milliseconds disk_wait{0};  // For members that are not there yet.
  // An encrypted pool needs one of these two. With keys, create() makes such a pool.
  SharedKeys keys;
  std::shared_ptr<Keyholder> keyholder;
  // Reads the labels of an encrypted pool without its keys, and so on trust. Needs `read_only`.
  bool locked = false;
};

// Every member has this directory from its adoption on. It is never made again by a data write, so
// a member that is wiped while in use gets no shard.
constexpr const char* kShardDirectory = "shards";

// The pool's disks, their labels, and the lock on them. Thread-safe. No query waits for a disk.
class Members {
 public:
  // Refuses a directory that is in use, repeated or nested in another. The pool is not valid until
  // MetaStore::create has named its replicas. `discard` removes all that was written.
  static std::unique_ptr<Members> create(const std::vector<std::string>& paths,
                                         const MembersOptions& options,
                                         const std::vector<std::string>& ssds = {});
  void discard();
  // Finds the members from any one or more of them. Throws EBUSY if the pool is in use, and refuses
  // foreign, duplicate, diverged and too-new members by name. Writes nothing, except to the note of
  // a writer that may be alive where locks do not reach. That one gets ten seconds to answer.
  static std::unique_ptr<Members> open(const std::vector<std::string>& paths,
                                       const MembersOptions& options);
  ~Members();

  [[nodiscard]] PoolId pool_id() const;
  [[nodiscard]] uint32_t owner() const;
  // Null unless the pool is encrypted.
  [[nodiscard]] const SharedKeys& keys() const { return options().keys; }
  [[nodiscard]] std::vector<KeySlot> key_slots() const;
  // False if opened read-only, or while there is no quorum and allow_degraded() was not called.
  // A pool that had a quorum stays writable with half of its disks, if it can survive that.
  // False for good once another writer has taken over, which also takes every disk offline.
  [[nodiscard]] bool writable() const;
  // Throws EROFS, with the reason, unless writable(). Call it before the first write to any disk:
  // it leaves the note that keeps other writers away, and for that it waits for the disks.
  void require_writable() const;
  // True once another writer has taken the pool over. All disks are then offline for good.
  [[nodiscard]] bool superseded() const;
  void allow_degraded();

  // In ascending order of id.
  [[nodiscard]] std::vector<MemberStatus> list() const;
  // Whether any member is an SSD, online or not.
  [[nodiscard]] bool has_ssds() const;
  // Null unless that member is online.
  [[nodiscard]] std::shared_ptr<Disk> disk(DiskId id) const;
  // Rises whenever a disk comes, goes, changes its role, or stops or starts to take writes.
  [[nodiscard]] uint64_t generation() const;

  struct Changes {
    std::vector<DiskId> lost;  // Since the last probe, for whatever reason.
    std::vector<DiskId> returned;
  };
  // Looks for each member at its path, and measures its free space and its pace. That asks no local
  // device, unless its label has changed or it is slow. Attaches members that have returned, and
  // answers another writer's knock: one that goes ten seconds without a probe may lose the pool.
  Changes probe();
  // After a label change: probes until the next probe would not have to read a local label.
  void catch_up_probes();
  // Probes one disk after an I/O error on it, and reads its label. True if it is still online.
  bool probe(DiskId id);
  // Takes the disks whose filesystems have died offline. Waits for no probe, and reads nothing.
  void drop_dead();
  // If that path holds a missing member, probes it now and from now on.
  void look_at(const std::string& path);

  // By running_time(), and min() for never.
  struct Upheaval {
    Clock::time_point last_loss;  // Of the disks that are still missing.
    Clock::time_point last_return;
  };
  [[nodiscard]] Upheaval upheaval() const;

  // Measures the free space of the online disks again.
  void measure_space();

  // The label copies that are damaged or missing on online disks, one entry each. With `repair`,
  // also those that a label change has replaced since the last such call.
  std::vector<DiskId> check_labels(bool repair);
  // Whether a repair would return any, going by what probes and changes have seen.
  [[nodiscard]] bool labels_are_damaged() const;

  // Each change below is durable on a quorum when it returns.

  // Throws, changing nothing, if adopt() would refuse these.
  void check_adoptable(const std::vector<std::string>& paths) const;
  // Labels an empty directory. With `replaces`, that member becomes leaving with the new one as its
  // successor, in the same step. The path may be that of a missing member. An SSD's successor is
  // one.
  DiskId adopt(const std::string& path, Role role, DiskId replaces = {}, bool ssd = false);
  void set_role(DiskId id, Role role, DiskId successor = {},
                Departure departure = Departure::asked);
  // Drops a member that holds no shard and no replica, and empties its directory if it is there.
  void forget(DiskId id);
  // Makes releases that lack this feature refuse the pool. False if they did already.
  bool add_read_feature(uint64_t feature);
  [[nodiscard]] bool has_read_feature(uint64_t feature) const;
  // Gives the slot an id and a time, and returns the id.
  uint32_t add_key_slot(KeySlot slot);
  // Throws, changing nothing, for the last slot and for one that is not there.
  void check_removable_key_slot(uint32_t id) const;
  void remove_key_slot(uint32_t id);

  // For the metadata store.

  [[nodiscard]] const MembersOptions& options() const;
  [[nodiscard]] ReplicaSet replica_set() const;
  // Raises the epoch even if nothing differs. A disk that cannot take its label goes offline.
  void set_replica_set(const ReplicaSet& replicas);
  // The size of one replica, by which an SSD is judged to be full.
  void set_replica_bytes(uint64_t bytes);
  [[nodiscard]] uint64_t replica_bytes() const;
  // Names the last label change that was completed.
  [[nodiscard]] Stamp stamp() const;
  // False after a change that failed half way, until another succeeds.
  [[nodiscard]] bool settled() const;
  // "PATH (why), ..." for the members that are not online.
  [[nodiscard]] std::string describe_missing() const;

 private:
  struct State;
  explicit Members(std::unique_ptr<State> state);
  std::unique_ptr<State> state_;
};

}  // namespace mendfs
