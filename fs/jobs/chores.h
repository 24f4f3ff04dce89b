#pragma once

#include "fs/log/store.h"

// Short repairs, which both the jobs and a pool's upkeep make.

namespace mendfs {

// Brings the metadata replicas to the number that the codes in use call for.
void tend_replicas(Members& members, Store& store);
// Rewrites the copies of labels that are known to be damaged. Reads nothing if there are none.
void tend_labels(Members& members, Store& store);
// Removes the shard files that a crash or a disk's absence left behind.
void sweep_disks(Members& members, Store& store);

}  // namespace mendfs
