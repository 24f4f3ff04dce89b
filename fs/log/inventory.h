#pragma once

#include <optional>
#include <vector>

#include "fs/disk/members.h"
#include "fs/shard/shard_cipher.h"

// What a disk really holds, whatever the metadata says. All of it throws Error, and writes nothing.

namespace mendfs {

// The whole shard files of the stripes from `first` on, ascending.
std::vector<ShardName> list_shards(Disk& disk, StripeId first = {});

// Nothing unless the file says that it is that shard of this pool.
std::optional<FoundShard> examine_shard(Disk& disk, const Members& members, ShardName name);

// False only if the disk says that there is no such file.
bool file_exists(Directory& directory, const std::string& path);

}  // namespace mendfs
