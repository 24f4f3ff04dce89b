#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "fs/tree/history/changes.h"

// The changes of an interval as paths. Access times do not count, and nor do the times of a
// directory. What lies in a renamed directory has not changed.

namespace mendfs {

struct PathChange {
  enum class Kind { removed, added, modified, renamed };
  Kind kind = Kind::modified;
  uint32_t type = 0;     // The S_IFMT bits.
  std::string path;      // Such as "/photos/a.jpg". In the later state, unless it was removed.
  std::string old_path;  // In the earlier state, if it was modified or renamed. Both are listed.
};

struct DiffPage {
  std::vector<PathChange> changes;
  std::optional<uint64_t> next;  // Empty after the last page.
};

// About `limit` changes, in the order of their inodes. The first page has `start` 0. The interval
// must begin at a snapshot.
DiffPage diff_paths(MetaStore& meta, const Interval& interval, uint64_t start, size_t limit);

}  // namespace mendfs
