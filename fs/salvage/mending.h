#pragma once

#include <map>
#include <set>

#include "fs/tree/records.h"

// Private to the files that implement salvage_metadata().

namespace mendfs {

struct Mending {
  Members& members;
  const Gaps& gaps;
  std::map<InodeId, std::string> covered;  // What the loss means for a file, for the operator.
  std::set<std::string, std::less<>> pinned;

  [[nodiscard]] bool in_gap(std::string_view key) const {
    return range_at(gaps.ranges, key) != nullptr;
  }
  // Whether the key's true state is known. In a gap, pin_record() makes a View show it.
  [[nodiscard]] bool is_certain(std::string_view key) const {
    std::optional<std::string> value;
    return !in_gap(key) || gaps.get_certain(key, value);
  }
  // Whether any key that starts so lies in a gap.
  [[nodiscard]] bool touches_gap(std::string_view prefix) const {
    return touches(gaps.ranges, prefix);
  }
};

// Visits the records of a prefix. Unlike a scan's visitor, this one may write.
void for_each_record(const View& view, std::string_view prefix,
                     const std::function<void(const Record&)>& visit);
inline void for_each_record(const View& view, Table table,
                            const std::function<void(const Record&)>& visit) {
  for_each_record(view, key_in(table).take(), visit);
}

// Reads a record. The first time, puts in its true state if that can be found in a gap.
std::optional<std::string> pin_record(Txn& txn, Mending& mending, std::string_view key);
// The same for all that the older copy has in the gaps.
void refresh_gaps(Txn& txn, Mending& mending);

// Makes the list of snapshots whole, and marks those that may lack records. Says which they are.
void mend_snapshots(Txn& txn, Mending& mending, std::vector<std::string>& findings);
// Gives up unfinished receives, which may have lost what their position says has arrived.
void abandon_receives(Txn& txn, const Mending& mending);
// Restores names, extents and inodes from their twins, and leaves no lost byte reading as zero.
void mend_files(Txn& txn, Mending& mending);
// Restores stripes from their shards, and puts the bytes that no file claims in lost+found.
void mend_stripes(Txn& txn, Mending& mending);

}  // namespace mendfs
