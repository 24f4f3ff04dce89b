#pragma once

#include "fs/fuse/operations.h"

namespace mendfs {

// By the mount's present flags.
AtimeRule atime_rule(const Served& self, bool directory = false);

// A read does not fail for its access time.
void note_read(Tree& tree, fuse_ino_t id, AtimeRule rule);

}  // namespace mendfs
