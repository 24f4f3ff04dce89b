#pragma once

#include "fs/disk/io.h"
#include "fs/disk/pace.h"

namespace mendfs {

// The directory, but its requests are noted in `pace`, and its files are closed when it dies,
// whoever still has them: they then give EIO. So nothing keeps the filesystem of a lost disk busy.
// Closing may hang, and takes a thread of its own unless `run_inline`.
std::shared_ptr<Directory> metered_directory(std::shared_ptr<Directory> directory,
                                             std::shared_ptr<Pace> pace, bool run_inline);

}  // namespace mendfs
