#pragma once

#include <functional>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "fs/log/store.h"

// Questions about a pool's state, which the jobs and the verbs share. None of them writes.

namespace mendfs {

// Visits the sealed stripes in ascending order, without holding the metadata lock.
void for_each_stripe(Store& store, const std::function<void(const StripeUse&)>& visit);
std::optional<StripeUse> find_stripe(Store& store, StripeId id);
std::shared_ptr<const Code> present_code(const Store& store);

// The state of every member at one moment.
using Lineup = std::map<DiskId, MemberStatus>;
Lineup take_lineup(const Members& members);
// The disks that take new shards.
int count_active(const Lineup& lineup);
// Offline, and neither a spare nor an SSD.
std::vector<MemberStatus> missing_disks(const Lineup& lineup);
std::vector<MemberStatus> missing_ssds(const Lineup& lineup);
// Prefers the member that is there, since a lost disk and its replacement may share a path.
const MemberStatus* member_at(const Lineup& lineup, const std::string& path);
// "no disk" for one that is no member.
std::string path_of_disk(const Members& members, DiskId id);
// "/a, /b".
std::string list_paths(const std::vector<MemberStatus>& disks);
int wanted_replicas(const Census& census);
// Whether enough disks take shards for a stripe that could be read back.
bool can_write_stripes(const Members& members, const Store& store);
// Further disks that may be lost, by data and metadata alike.
int can_lose(const Members& members, Store& store);
// A sentence on why the pool lacks its full redundancy. Empty if it has it.
std::string redundancy_shortfall(const Members& members, Store& store);
// The refusal to open a pool with more disks missing than it tolerates. Empty if there are not.
std::string excess_loss(const Members& members, Store& store);
// Warnings about directories that fail together.
std::vector<std::string> shared_devices(const Lineup& lineup);

}  // namespace mendfs
