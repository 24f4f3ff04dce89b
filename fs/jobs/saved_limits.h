#pragma once

#include <optional>

#include "fs/jobs/job.h"
#include "fs/log/store.h"

// The limit that a job was given, kept in the pool until that job has run to its end. A pool that
// cannot be written keeps none, and no job fails over that.

namespace mendfs {

// Zero if there is none, or if it was for another goal than the pool has now.
uint64_t load_limit(const Members& members, Store& store, JobKind kind);
// Zero drops it. Returns whether there is a change to commit.
bool save_limit(const Members& members, Store& store, JobKind kind, uint64_t bytes_per_second);

}  // namespace mendfs
