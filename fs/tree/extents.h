#pragma once

#include <vector>

#include "fs/tree/records.h"

// Edits to a file's extents. To replace bytes, retain the new ones, cut, then insert: in that order
// no stripe's live bytes pass through zero.

namespace mendfs {

// The first `limit` extents that overlap [start, end), whole and in order.
std::vector<Extent> find_extents(const View& view, InodeId id, uint64_t start, uint64_t end,
                                 size_t limit = SIZE_MAX);

// Where a step over [start, end) stops, given what find_extents found with kStepRecords.
uint64_t step_end(const std::vector<Extent>& found, uint64_t end);

// Removes [start, end) from the extents, which overlap it, and returns the bytes that it released.
uint64_t cut_extents(Store& store, Txn& txn, const std::vector<Extent>& extents, uint64_t start,
                     uint64_t end);

// Puts retained bytes into a hole, as part of the extent before them if they continue it.
void insert_extent(Txn& txn, Extent extent);

}  // namespace mendfs
