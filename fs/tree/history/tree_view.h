#pragma once

#include <optional>
#include <vector>

#include "fs/tree/history/catalog.h"
#include "fs/tree/records.h"

namespace mendfs {

// All the extents from some offset up to `end`, in order. They may reach beyond both.
struct ExtentPage {
  std::vector<Extent> extents;
  uint64_t end = 0;
};

// The records of one tree: a snapshot, or a head. They have the ids with which they are stored.
// get() and scan() serve the versioned tables, and extents() the contents.
class TreeView final : public RecordView {
 public:
  // Of the heads, without a snapshot.
  TreeView(const View& view, std::optional<Snapshot> snapshot);
  // The tree in which the callers of a Tree know this id. Until a rollback is finished, its target
  // stands in for the live tree. Throws ESTALE if the snapshot is gone.
  static TreeView holding(const View& view, InodeId shown);

  [[nodiscard]] std::optional<std::string> get(std::string_view key) const override;
  void scan(std::string_view prefix, std::string_view from, const Visitor& visit) const override;
  // Those that overlap [start, end). The page ends early after about `limit`, but beyond `start`.
  [[nodiscard]] ExtentPage extents(InodeId id, uint64_t start, uint64_t end,
                                   size_t limit = SIZE_MAX) const;

  [[nodiscard]] const View& view() const { return view_; }
  // The snapshot or target of a rollback that this shows.
  [[nodiscard]] const std::optional<Snapshot>& snapshot() const { return snapshot_; }
  // Between the ids of a Tree's callers and those of the metadata.
  [[nodiscard]] InodeId stored(InodeId shown) const;
  [[nodiscard]] InodeId shown(InodeId stored) const;

 private:
  [[nodiscard]] bool is_too_new(std::string_view key) const;

  const View& view_;
  std::optional<Snapshot> snapshot_;
  std::optional<uint64_t> shift_;  // If it stands in for the live tree.
};

}  // namespace mendfs
