#pragma once

#include "fs/tree/records.h"

// The holes for which fallocate has kept room. The log knows their sum.

namespace mendfs {

// Reserves the holes in [start, end) that are not reserved yet.
void reserve_holes(Tree::State& tree, Txn& txn, InodeId id, uint64_t start, uint64_t end);
void unreserve(Tree::State& tree, Txn& txn, InodeId id, uint64_t start, uint64_t end);
// Whether any of [start, end) is reserved.
bool is_reserved(Store& store, InodeId id, uint64_t start, uint64_t end);
// Their sum, also before load_reservations() has told the log.
uint64_t reserved_bytes(Store& store);
// Tells the log of them, but for those that a release without reservations has filled or deleted.
void load_reservations(Tree::State& tree);

}  // namespace mendfs
