#pragma once

#include <string>
#include <vector>

#include "fs/jobs/queries.h"

// What a pool with buckets among its members needs besides.

namespace mendfs {

// Throws unless so many of these paths are local that each replica of the metadata has a place.
// `when` begins the message.
void refuse_few_local_members(const std::vector<std::string>& paths, int replicas,
                              std::string_view when);
// Those of the members that could hold a replica or shards, and are not leaving.
std::vector<std::string> active_paths(const Lineup& lineup, DiskId except = {});

// As on a new machine: nothing can be committed until a local member is added.
bool has_only_buckets_online(const Lineup& lineup);

// Warnings about members that fail together, or that others can read.
std::vector<std::string> member_warnings(const Members& members);

}  // namespace mendfs
