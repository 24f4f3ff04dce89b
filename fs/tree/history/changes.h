#pragma once

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "fs/meta/keys.h"
#include "fs/tree/history/tree_view.h"

// What differs between two states of one line, at a cost that follows the difference. Hold both
// snapshots meanwhile. An inode without links in a snapshot was on its way out, and is no part of
// it.

namespace mendfs {

struct Interval {
  uint32_t line = kOwnLine;
  std::optional<Snapshot> from;  // Empty for an empty tree.
  std::optional<Snapshot> to;    // Later than that. Empty for the head, which may be changing.
};

struct RecordChange {
  std::string key;
  std::optional<std::string> before;
  std::optional<std::string> after;
};

// Visits the records of a versioned table that were changed in the interval, ascending from the key
// `from`, until the visitor returns false. It runs without the metadata lock. Both values may be
// equal, and an inode is visited whenever its contents or attributes were changed.
void for_each_change(MetaStore& meta, const Interval& interval, Table table, std::string_view from,
                     const std::function<bool(const RecordChange&)>& visit);

struct ContentChanges {
  std::vector<Extent> written;  // As the later state has them. Bytes that only moved are not here.
  std::vector<FileRange> punched;  // Holes where there were bytes.
  uint64_t end = 0;                // Where to go on. The file's size after the last step.
};
// One step over a file, from `start`. `after` is its inode at the end of the interval.
ContentChanges content_changes(const View& view, const Interval& interval, const Inode& after,
                               uint64_t start);

}  // namespace mendfs
