#include "fs/fuse/atime.h"

#include <sys/mount.h>

#include "base/error.h"
#include "base/log.h"

namespace mendfs {

AtimeRule atime_rule(const Served& self, bool directory) {
  const unsigned long flags = *self.options.flags;
  if (self.read_only || (flags & (MS_RDONLY | (directory ? MS_NODIRATIME : 0))) != 0) {
    return AtimeRule::never;
  }
  if ((flags & MS_STRICTATIME) != 0) return AtimeRule::always;
  return (flags & MS_RELATIME) != 0 ? AtimeRule::relative : AtimeRule::never;
}

void note_read(Tree& tree, fuse_ino_t id, AtimeRule rule) {
  try {
    tree.note_access(InodeId{id}, rule);
  } catch (const Error& error) {
    log_info("the access time of inode {} stays: {}", id, error.what());
  }
}

}  // namespace mendfs
