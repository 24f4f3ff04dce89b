#pragma once

#include <cstdint>

#include "base/bytes.h"

// Reads that wait in the caller's thread, yet cannot hang with the disk. They spare a small read
// the two switches to a Disk's thread and back, which take longer than an SSD does.

namespace mendfs {

// Whether the file's filesystem starts a read without first waiting for the disk. btrfs, for one,
// fetches its checksums then.
bool allows_timed_reads(int file);

// Each fills `into`, or returns false: on an error, at the end of the file, or if that takes long.
bool timed_direct_read(int file, uint64_t offset, MutableBytes into);
bool timed_cached_read(int file, uint64_t offset, MutableBytes into);

}  // namespace mendfs
