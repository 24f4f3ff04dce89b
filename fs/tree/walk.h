#pragma once

#include <functional>
#include <string>
#include <vector>

#include "fs/tree/records.h"

namespace mendfs {

// Visits the records of a prefix, a step at a time, each step under a View of its own. `between`
// runs after each step without the lock, and ends the walk by returning false, as this then does.
// A record whose visitor meets a cold read is visited again: see restartable().
using RecordVisitor =
    std::function<void(const View&, std::string_view key, std::string_view value)>;
bool walk(MetaStore& meta, std::string_view prefix, const RecordVisitor& visit,
          const std::function<bool(uint64_t records)>& between = {}, std::string_view first = {});

// Visits the extents that are there only for snapshots.
void for_each_held_extent(MetaStore& meta, const std::function<void(const Extent&)>& visit);

// The path of an entry from the root of its tree. Empty if it is cut off from that.
std::optional<std::string> path_of(const RecordView& view, std::optional<Entry> entry);
// Every name of an inode, as paths from the root. None if it is removed or cut off from the root.
std::vector<std::string> paths_of(MetaStore& meta, InodeId id);

// The paths of all files that have any of these extents, sorted. Those in snapshots start with
// ".snapshots/NAME/". Once there are very many, each further file is named in one snapshot only.
std::vector<std::string> paths_holding(MetaStore& meta, const std::vector<Extent>& extents);

// A directory's one name.
std::optional<Entry> first_name(const RecordView& view, InodeId id);

}  // namespace mendfs
