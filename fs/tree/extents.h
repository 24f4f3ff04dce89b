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

uint64_t bytes_in(const std::vector<Extent>& extents);
// The parts of [start, end) that the extents, which are in order, leave out.
std::vector<FileRange> uncovered(const std::vector<Extent>& extents, uint64_t start, uint64_t end);

// Removes [start, end) from a file's extents, which overlap it, and returns the bytes removed.
// Those that a snapshot sees stay as dead extents, and the others are released.
uint64_t cut_extents(Store& store, Txn& txn, const std::vector<Extent>& extents, uint64_t start,
                     uint64_t end);
// Points an extent at a copy of its bytes, for all who see it: from that offset in the file, as far
// as the copies go. Those are in order, and in their numbering the first byte has that address.
void repoint_extent(Store& store, Txn& txn, const Extent& old, uint64_t from, uint64_t address,
                    const std::vector<Extent>& copies);

// Puts retained bytes into a hole, as part of the extent before them if they continue it.
// New bytes have the `newest` of their line as their birth.
void insert_extent(Txn& txn, Extent extent);

}  // namespace mendfs
