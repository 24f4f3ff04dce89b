#pragma once

#include "fs/tree/history/catalog.h"
#include "fs/tree/rules.h"

// The invariants of snapshots. Snapshots, versions and dead extents are the truth. The lines'
// numbers, the index of changes and the totals follow from them.

namespace mendfs {

Finding check_line(const View& view, const Record& record);
Finding check_snapshot(const View& view, const Record& record);
// That a version or a dead extent has its snapshot, and is indexed.
Finding check_kept_record(const View& view, const Record& record);
Finding check_change(const View& view, const Record& record);
// That a version agrees with the rest of its snapshot.
Finding check_version(const View& view, const Record& record);
Count held_bytes_count();

}  // namespace mendfs
