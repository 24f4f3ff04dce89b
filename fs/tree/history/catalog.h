#pragma once

#include <array>
#include <optional>
#include <string>
#include <vector>

#include "fs/meta/meta_store.h"
#include "fs/tree/tree.h"

// The records that list snapshots and their lines, as docs/format/snapshots.md gives them.
//
// A *line* is a tree that changes, its *head*, with the snapshots that were taken of it. Line 0 has
// the pool's own files. Each other line is filled by `receive`, and shows only as its snapshots.
// Lines and snapshots draw their numbers from one counter. The high bits of an inode id hold one:
// that of its line in the metadata, and that of a snapshot in the calls of a Tree.

namespace mendfs {

constexpr int kLocalIdBits = 42;
constexpr uint64_t kLocalIds = uint64_t{1} << kLocalIdBits;
constexpr uint32_t kMostNumbers = 1U << (64 - kLocalIdBits);
constexpr uint32_t kOwnLine = 0;

constexpr uint32_t number_in(InodeId id) { return static_cast<uint32_t>(raw(id) >> kLocalIdBits); }
constexpr uint64_t local_id(InodeId id) { return raw(id) % kLocalIds; }
constexpr InodeId id_under(uint32_t number, uint64_t local) {
  return InodeId{uint64_t{number} << kLocalIdBits | local};
}
constexpr InodeId root_of(uint32_t number) { return id_under(number, raw(kRootInode)); }

// The id that a received inode gets when a rollback makes it live.
constexpr InodeId shifted(InodeId id, uint64_t shift) {
  return local_id(id) == raw(kRootInode) ? kRootInode : InodeId{local_id(id) + shift};
}

// Whether the pool has ever had a snapshot. If not, the functions below read nothing.
bool has_history(const View& view);

// The directory in the root that shows the snapshots. It is stored nowhere.
constexpr std::string_view kSnapshotsName = ".snapshots";
constexpr InodeId kSnapshotsInode = id_under(1, 0);

// Random, and the same in every pool that has received the snapshot.
using SnapshotGuid = std::array<uint64_t, 2>;

struct Snapshot {
  uint32_t number = 0;
  uint32_t line = kOwnLine;
  std::string name;
  Timestamp time;
  SnapshotGuid guid{};
  uint64_t next_id = 0;     // All its local inode ids are lower.
  bool automatic = false;   // Made by the schedule, which may prune it.
  bool deleted = false;     // Gone for users, but not yet cleared away.
  bool incomplete = false;  // A salvage may have lost some of its records.
};
Snapshot decode_snapshot(std::string_view key, std::string_view value);
// These three include the deleted.
std::optional<Snapshot> find_snapshot(const View& view, uint32_t number);
std::vector<Snapshot> read_snapshots(const View& view);  // Ascending.
std::vector<Snapshot> snapshots_of_line(const View& view, uint32_t line);
std::optional<Snapshot> find_snapshot(const View& view, std::string_view name);
void save_snapshot(Txn& txn, const Snapshot& snapshot);
void erase_snapshot(Txn& txn, uint32_t number);

struct Line {
  uint32_t number = kOwnLine;
  uint32_t newest = 0;   // Its last snapshot, deleted or not. Zero if it has none.
  uint64_t next_id = 0;  // Of that snapshot.
  bool changed = true;   // Since then, in more than access times.
  // The head is being made equal to a snapshot: in line 0 to `target`, and else to the newest.
  bool restoring = false;
  uint32_t target = 0;
  uint64_t shift = 0;     // For a target in another line: what is added to its ids, but the root's.
  std::string receiving;  // How far an unfinished `receive` has come. Empty if there is none.

  // Whether the head is no whole tree just now.
  [[nodiscard]] bool in_flux() const { return restoring || !receiving.empty(); }
};
Line decode_line(std::string_view key, std::string_view value);
Line load_line(const View& view, uint32_t number);
std::vector<Line> read_lines(const View& view);
void save_line(Txn& txn, const Line& line);
void erase_line(Txn& txn, uint32_t number);

struct HistoryTotals {
  uint32_t next_number = 1;
  uint64_t held_bytes = 0;  // Of the extents that no live file has. Shared bytes count for each.
};
HistoryTotals load_history_totals(const View& view);
void save_history_totals(Txn& txn, const HistoryTotals& totals);
// For a snapshot or a line. Throws ENOSPC after the last.
uint32_t draw_number(Txn& txn);

// Throws EINVAL unless a snapshot can have this name.
void check_snapshot_name(std::string_view name);
// Makes the head of its line a snapshot, and returns that with its number. Throws EEXIST.
Snapshot add_snapshot(Txn& txn, Snapshot snapshot);

}  // namespace mendfs
