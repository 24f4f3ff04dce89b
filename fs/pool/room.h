#pragma once

#include <map>
#include <memory>

#include "fs/log/store.h"

// What the room on the disks comes to in user bytes, and whether it covers what fallocate has
// reserved.

namespace mendfs {

// The user bytes of a full stripe in that code, for each byte of one of its shard files.
double user_share(Store& store, const std::shared_ptr<const Code>& code);
// The reserved bytes that stripes of the present code could put into that room.
uint64_t reservations_covered(Store& store, const std::map<DiskId, uint64_t>& room);
// The reserved bytes whose room a rebuild or another program has taken. Zero unless the
// pool is being written.
uint64_t reservations_uncovered(Store& store);

}  // namespace mendfs
