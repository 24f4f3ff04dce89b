#pragma once

#include <string>

namespace mendfs {

// The arguments of mount(2), but for the type.
struct MountCall {
  std::string source;
  std::string mountpoint;
  unsigned long flags = 0;
  std::string data;
};

// Mounts with the type fuseblk.mendfs, the only one whose daemon hears of sync(2) and syncfs(2). It
// needs a block device, so it gets an empty loop device, which the kernel frees with the mount.
// Throws, having mounted nothing, if this kernel or this user cannot.
void mount_on_block_device(const MountCall& call);

}  // namespace mendfs
