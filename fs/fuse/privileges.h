#pragma once

#include "fs/fuse/operations.h"

// Setuid bits and capabilities, which the kernel leaves to the daemon to take away.

namespace mendfs {

// Also true of root.
bool caller_is_in_group(fuse_req_t request, gid_t group);

// A file that changes loses its capabilities, and with `setid` what would run it as another user.
void take_privileges(Tree& tree, fuse_req_t request, InodeId id, bool setid, Change change);

// For the requests in which the kernel does not say whether the caller may keep those bits.
bool is_unprivileged(fuse_req_t request);

}  // namespace mendfs
