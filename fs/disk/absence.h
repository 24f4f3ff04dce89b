#pragma once

#include <string>

#include "fs/disk/members.h"

namespace mendfs {

// For a pool that was writing: names the disks that it lacks, if they are too many for a commit.
// Otherwise empty, as also once another writer has taken over.
std::string describe_outage(const Members& members);

}  // namespace mendfs
