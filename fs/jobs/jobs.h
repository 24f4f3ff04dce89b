#pragma once

#include "fs/jobs/context.h"

// The jobs. Each is one NAME_job.cc, with a JobKind and a start function, which joins the job of
// its kind if one is running.

namespace mendfs {

// In bytes a second, and zero for none. Empty leaves a running or resumed job its limit.
using RateLimit = std::optional<uint64_t>;

// Brings back missing shards, empties the leaving disks, and then forgets those. This is healing,
// catching up, rebuilding and removing.
std::shared_ptr<Job> start_restore(const JobContext& context, RateLimit limit = {});
// Moves shards to disks whose room stripes could not use otherwise.
std::shared_ptr<Job> start_rebalance(const JobContext& context, RateLimit limit = {});
// Rewrites the stripes that are not in the present code.
std::shared_ptr<Job> start_convert(const JobContext& context, RateLimit limit = {});
// Throws EBUSY if a repair is asked for while a mere check is running. One that was resumed unasked
// becomes a repair instead.
std::shared_ptr<Job> start_fsck(const JobContext& context, bool repair, RateLimit limit = {});
// Goes on with the scrub that was cut short on a mount, if there is one.
void resume_fsck(const JobContext& context);

}  // namespace mendfs
