#pragma once

#include <string>
#include <string_view>

#include "fs/fuse/operations.h"

namespace mendfs {

struct Ioctl {
  unsigned command = 0;
  unsigned flags = 0;  // FUSE_IOCTL_*.
  uid_t caller = 0;
  std::string_view in;
};

// Serves the calls that get and set a file's flags, and returns their output. Throws ENOTTY for any
// other.
std::string serve_chattr(Served& served, InodeId id, const Ioctl& call);

}  // namespace mendfs
