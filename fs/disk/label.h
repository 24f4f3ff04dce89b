#pragma once

#include <cerrno>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "base/error.h"
#include "fs/disk/members.h"

// docs/format/labels.md gives the bytes, and the reasoning behind the stamps.

namespace mendfs {

constexpr uint32_t kFormatVersion = 1;
constexpr uint64_t kInodeFlagsFeature = 1;
constexpr uint64_t kFillByShardFeature = 2;
constexpr uint64_t kSsdFeature = 4;
constexpr uint64_t kSnapshotsFeature = 8;
constexpr uint64_t kCompressionFeature = 16;
constexpr uint64_t kEncryptionFeature = 32;
constexpr uint64_t kBucketFeature = 64;
// The features that this release knows: to read a pool, to write it, and that it keeps up to date.
constexpr uint64_t kKnownReadFeatures = kInodeFlagsFeature | kFillByShardFeature | kSsdFeature |
                                        kSnapshotsFeature | kCompressionFeature |
                                        kEncryptionFeature | kBucketFeature;
constexpr uint32_t kKnownWriteFeatures = 0;
constexpr uint32_t kKnownOptionalFeatures = 0;
constexpr size_t kMostMembers = 1024;
constexpr const char* kFirstLabelFile = "label.0";
constexpr const char* kReplicaDirectory = "meta";
constexpr const char* kCheckpointDirectory = "checkpoint";

// True for the replica's directory, and for those named "meta." and a suffix: a replica that is
// being filled, or one that was set aside.
inline bool is_replica_directory(std::string_view name) {
  return name == kReplicaDirectory || name.starts_with("meta.");
}

inline bool is_full(const Error& error) { return error.code() == ENOSPC || error.code() == EDQUOT; }

struct RosterEntry {
  Member member;
  uint64_t token = 0;        // Drawn at adoption, since one that was cut short leaves its id free.
  bool path_trusted = true;  // False if the pool moved, or was copied, without this member.
  // The settled stamps that this history can have left on the disk. The first is the oldest.
  std::vector<Stamp> may_hold;

  // A disk that was restored from an image is older than anything that is expected of it.
  [[nodiscard]] bool is_newer_than(const Stamp& held) const;
  void allow(const Stamp& stamp);
  // A change that was cut short on the disk that knows `other` may have been settled on this one.
  void learn_from(const RosterEntry& other);
};

// What all labels of one epoch share.
struct Roster {
  uint64_t read_features = 0;
  uint32_t write_features = 0;
  uint32_t optional_features = 0;
  PoolId pool{};
  Stamp stamp;
  Stamp settled;  // The latest change that this disk knows to have reached all that were online.
  uint32_t next_disk = 1;
  std::vector<RosterEntry> entries;  // In ascending order of id.
  ReplicaSet replicas;
  std::vector<KeySlot> key_slots;  // In ascending order of id.
  SharedKeys keys;                 // Those that have shown the label to be authentic.

  [[nodiscard]] bool encrypted() const { return (read_features & kEncryptionFeature) != 0; }
  [[nodiscard]] const RosterEntry* find(DiskId id) const;
  [[nodiscard]] RosterEntry* find(DiskId id);
};

struct Label {
  DiskId disk{};  // Always in the roster.
  Roster roster;

  [[nodiscard]] const RosterEntry& self() const { return *roster.find(disk); }
  // True if this roster should be believed rather than the other's.
  [[nodiscard]] bool supersedes(const Label& other) const;
};

// How a labelled disk stands to a roster of its pool.
enum class Standing {
  member,    // Current, or merely stale.
  former,    // Removed, or its adoption was never completed.
  diverged,  // It took part in a change that the roster does not know.
};
Standing standing_of(const Label& label, const Roster& roster);
// True if a member's label is older than any that the roster's history can have left on it.
bool is_older_copy(const Label& label, const Roster& roster);

std::string encode_label(const Label& label);
// Throws EIO for damage, and ENOTSUP for a newer format or an unknown feature that reading needs.
// With keys, a label of their pool is damaged unless it is authentic.
Label decode_label(std::string_view bytes, const SharedKeys& keys = nullptr);

struct LabelCopies {
  std::optional<Label> label;      // The later of the sound copies.
  std::vector<KeySlot> key_slots;  // Those of all sound copies.
  int missing = 0;
  int damaged = 0;  // Malformed or unreadable.
};
// Throws ENOTSUP as above, a shortage, and the read error if that leaves no sound copy. By default
// it bypasses the cache, so that a dead device shows.
LabelCopies read_label(Directory& directory, const SharedKeys& keys = nullptr,
                       Caching caching = Caching::direct);
// Nothing unless that one copy is sound. Throws ENOTSUP, and a shortage.
std::optional<Label> read_first_label(Directory& directory, Caching caching);
// Differs after any change to the label's files or to the shards' directory. Nothing where that
// cannot be told. Like the next, it asks no local device.
std::optional<uint64_t> member_version(Directory& directory);
// Throws if the member's filesystem is dead.
bool is_read_only_member(Directory& directory);
// Replaces both copies durably. A crash leaves each either old or new. A label that is expected
// to follow is drafted in the same sync, so that writing it costs a hard disk no further seek.
void write_label(Directory& directory, const Label& label,
                 const std::optional<Label>& following = std::nullopt);
void remove_label(Directory& directory);
// True for the copies, and with `drafts` also for the files that are renamed onto them.
bool is_label_file(std::string_view name, bool drafts);

}  // namespace mendfs
