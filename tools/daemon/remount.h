#pragma once

#include <string>

#include "tools/daemon/mount_options.h"

namespace mendfs {

// Changes the kernel's flags of the pool at this canonical path, and commits.
void remount(const std::string& mountpoint, const MountRequest& request);

}  // namespace mendfs
