#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <vector>

#include "fs/transfer/stream.h"
#include "fs/tree/history/changes.h"

namespace mendfs {

// Finds the bytes of a sent snapshot that the receiver has already: in the base, or earlier in the
// stream. It remembers which extents of a stripe overlap, but only as a hint of where to look.
class Sharing {
 public:
  Sharing(MetaStore& meta, Interval interval) : meta_(meta), interval_(std::move(interval)) {}

  [[nodiscard]] bool knows(const std::vector<Extent>& extents) const;
  // Reads the reverse index of their stripes. Call it without the metadata lock.
  void study(const std::vector<Extent>& extents);
  // For an extent that this View shows in the snapshot. Ascending.
  [[nodiscard]] std::vector<op::Copy> copies(const View& view, const Extent& extent) const;

 private:
  struct Holder {
    Extent extent;
    uint64_t reach = 0;  // The furthest end of it and those before it, as a place.
  };
  struct Index {
    std::vector<Holder> shared;  // By place.
    uint64_t covered = 0;        // The stripe may have grown beyond this since.
  };

  [[nodiscard]] bool knows(const Extent& extent) const;
  [[nodiscard]] Index read_index(StripeId stripe) const;
  [[nodiscard]] std::optional<op::Copy> copy_from(const View& view, const Extent& wanted,
                                                  const Extent& holder, bool from_base) const;

  MetaStore& meta_;
  const Interval interval_;
  std::map<StripeId, Index> stripes_;
  size_t remembered_ = 0;
};

}  // namespace mendfs
