#pragma once

#include <memory>
#include <vector>

#include "fs/disk/members.h"
#include "fs/shard/shard_file.h"

namespace mendfs {

// Finds a stripe's code again, if it is one that a short SPEC makes: it must give the parity that
// the shards hold. `disks` has each shard's disk, or null. Null if none fits, or tested. Only plain
// Reed-Solomon is known by its shape and the losses that the pool `tolerates`.
std::shared_ptr<const Code> recognise_code(const Members& members, const ShardHeader& header,
                                           const std::vector<std::shared_ptr<Disk>>& disks,
                                           int tolerates);

}  // namespace mendfs
