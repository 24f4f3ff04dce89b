#pragma once

#include "fs/disk/drives.h"
#include "fs/jobs/queries.h"
#include "fs/pool/reshape.h"

// Taking SSDs into a pool, and what there is to say about them.

namespace mendfs {

// Throws ENOSPC unless that much room will do for a replica of the pool's metadata.
void refuse_small_ssd(const Members& members, const std::string& path, const DeviceSpace& space);
// The same for a directory that is no member yet.
void refuse_small_ssd(const Members& members, const std::string& path);

// Does at once what would otherwise follow a label change within seconds, and ask the hard disks.
// What can wait is left until the pool is changed.
void let_disks_rest(Pool::Parts& pool);
// For a pool with buckets that was not closed, and has lost its replicas. Gives its metadata a
// place without accepting any loss, and says what to do next.
std::string add_ssd_for_salvage(Pool::Parts& pool, const std::string& path);

// As begin_add(). At the path of a missing SSD, the new one takes its place.
Undertaking begin_add_ssd(Pool::Parts& pool, const std::string& path, RateLimit limit);

// A sentence on what that many SSDs spare the hard disks, in a pool that wants so many replicas.
std::string ssd_benefit(int ssds, int wanted);
int count_fit_ssds(const Lineup& lineup);

// The warnings of shared_devices(), and advice if a few members are SSDs that hold shards.
std::vector<std::string> device_notes(const Members& pool);
// That advice, for members whose devices are known. Empty if there is none.
std::string suggest_ssds(const std::vector<std::pair<std::string, Drives>>& members);

}  // namespace mendfs
