#pragma once

#include "fs/fuse/libfuse.h"

namespace mendfs {

// The handlers, with one change that makes umount(8) run the helper that waits for the daemon.
//
// umount picks its helper by the type. It first asks statfs, which says only "fuse", and reads
// "fuse.mendfs" from the mount table only if that fails. So its statfs is refused. An entry in
// libmount's utab would do the same, but not for bind mounts, and it would outlive a crash.
const fuse_lowlevel_ops& operations_with_umount_hook();

}  // namespace mendfs
