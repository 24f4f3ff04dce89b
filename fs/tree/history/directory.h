#pragma once

#include <optional>
#include <string_view>
#include <vector>

#include "fs/tree/history/catalog.h"
#include "fs/tree/records.h"

// The directory /.snapshots. Its entries are the roots of the snapshots.

namespace mendfs {

// Whether that name in that directory leads to it.
bool names_snapshots(const View& view, InodeId directory, std::string_view name);
// Anybody may list it. Each snapshot's root has its own permissions.
Inode snapshots_inode(const View& view);
// Those after the cookie, with the ids that a Tree shows. The newest comes first.
std::vector<Entry> snapshot_entries(const View& view, uint64_t cookie);

}  // namespace mendfs
