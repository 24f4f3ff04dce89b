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
          const std::function<bool(uint64_t records)>& between = {});

// Every name of an inode, as paths from the root. None if it is removed or cut off from the root.
std::vector<std::string> paths_of(MetaStore& meta, InodeId id);

// A directory's one name.
std::optional<Entry> first_name(const View& view, InodeId id);

}  // namespace mendfs
