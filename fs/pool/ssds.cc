#include "fs/pool/ssds.h"

#include <algorithm>

#include "base/error.h"
#include "base/text.h"
#include "fs/jobs/chores.h"
#include "fs/jobs/jobs.h"
#include "fs/pool/buckets.h"

namespace mendfs {
namespace {

bool holds_replica(Pool::Parts& pool, DiskId id) {
  return std::ranges::count(pool.meta->replicas(), id) > 0;
}

}  // namespace

void refuse_small_ssd(const Members& members, const std::string& path, const DeviceSpace& space) {
  const uint64_t needed = room_for_replica(space.total_bytes, members.replica_bytes());
  if (space.free_bytes >= needed) return;
  fail(ENOSPC, "{} has too little room for the metadata: it needs {} free, and has {}", path,
       format_size(needed), format_size(space.free_bytes));
}

void refuse_small_ssd(const Members& members, const std::string& path) {
  refuse_small_ssd(members, path, members.options().io->open_directory(path)->space());
}

void let_disks_rest(Pool::Parts& pool) {
  pool.meta->tend_checkpoint();
  pool.members->catch_up_probes();
  pool.upkeep.rest_until_changed();
}

Undertaking begin_add_ssd(Pool::Parts& pool, const std::string& path, RateLimit limit) {
  const MutexLock lock(pool.reshaping);
  if (const std::string refusal = excess_loss(*pool.members, pool.store); !refusal.empty()) {
    throw Error(ENXIO, refusal);
  }
  const Lineup lineup = take_lineup(*pool.members);
  const MemberStatus* known = member_at(lineup, path);
  if (known != nullptr && !known->member.ssd) {
    fail(EEXIST, "{} is already a member of this pool, and no SSD: run 'mendfs remove' on it first",
         path);
  }
  std::vector<std::string> notes;
  DiskId id = known != nullptr ? known->member.id : DiskId{};
  if (known == nullptr || !known->online) {
    pool.members->check_adoptable({path});
    refuse_small_ssd(*pool.members, path);
    // Among buckets alone, writing can start only once the metadata has this place.
    if (!has_only_buckets_online(lineup)) pool.start_writing();
    if (!pool.members->has_ssds()) {
      notes.emplace_back("Releases without SSD members refuse the pool for as long as it has one.");
    }
    id = pool.members->adopt(path, Role::active, id, true);
    pool.start_writing();
  } else if (known->member.role == Role::active && holds_replica(pool, id)) {
    fail(EEXIST, "{} is already a member of this pool", path);
  } else {
    // This calls off a removal, or resumes an add that was cut short.
    pool.start_writing();
    if (known->member.role != Role::active) pool.members->set_role(id, Role::active);
    pool.meta->forgive_ssds();
  }
  tend_replicas(*pool.members, pool.store);
  let_disks_rest(pool);

  const Lineup now = take_lineup(*pool.members);
  std::ranges::move(shared_devices(now), std::back_inserter(notes));
  notes.push_back(ssd_benefit(count_fit_ssds(now), wanted_replicas(pool.store.table().census())));
  // The first of these jobs drops the SSD that was replaced, and the second has nothing to do.
  const bool replaces = known != nullptr && !known->online;
  return {.job = (replaces ? start_restore : start_rebalance)(pool.job_context, limit),
          .notes = std::move(notes),
          .shortfall =
              [&pool, id, path] {
                return holds_replica(pool, id)
                           ? ""
                           : path + " is a member, but the metadata could not be copied to it.";
              },
          .success = fmt::format("{} is now an SSD of the pool.", path)};
}

std::string add_ssd_for_salvage(Pool::Parts& pool, const std::string& path) {
  const MutexLock lock(pool.reshaping);
  const Lineup lineup = take_lineup(*pool.members);
  const MemberStatus* known = member_at(lineup, path);
  pool.members->check_adoptable({path});
  refuse_small_ssd(*pool.members, path);
  const bool replaces = known != nullptr && known->member.ssd;
  pool.members->adopt(path, Role::active, replaces ? known->member.id : DiskId{}, true);
  return fmt::format(
      "{} is now an SSD of the pool, and still empty. If none of the former can be had, run "
      "'mendfs "
      "fsck --repair --accept-loss' to fill it from the buckets.",
      path);
}

std::string ssd_benefit(int ssds, int wanted) {
  if (ssds >= wanted) return "Listings, changes of names and small writes wake no hard disk.";
  return fmt::format(
      "Listings wake no hard disk. With {} more, changes of names and small writes would not "
      "either.",
      counted(wanted - ssds, "SSD"));
}

int count_fit_ssds(const Lineup& lineup) {
  return static_cast<int>(
      std::ranges::count_if(lineup, [](const auto& entry) { return entry.second.is_fit_ssd(); }));
}

std::string suggest_ssds(const std::vector<std::pair<std::string, Drives>>& members) {
  std::vector<std::string> solid;
  size_t rotating = 0;
  for (const auto& [path, drives] : members) {
    if (drives.rotating > 0) ++rotating;
    if (drives.rotating == 0 && drives.solid > 0) solid.push_back(path);
  }
  if (solid.empty() || solid.size() > rotating) return {};
  std::string list;
  for (const std::string& path : solid) list += (list.empty() ? "" : ", ") + path;
  return fmt::format(
      "{} {} not rotate, and the other disks do. Given to 'mendfs create' or 'mendfs add' with "
      "--ssd, such a device holds the metadata instead of shards, and lets the hard disks sleep.",
      list, solid.size() == 1 ? "does" : "do");
}

std::vector<std::string> device_notes(const Members& pool) {
  const Lineup lineup = take_lineup(pool);
  std::vector<std::pair<std::string, Drives>> members;
  for (const auto& [id, disk] : lineup) {
    if (!disk.online || disk.member.ssd) continue;
    members.emplace_back(disk.member.path, drives_under(disk.space.device));
  }
  std::vector<std::string> notes = member_warnings(pool);
  if (std::string advice = suggest_ssds(members); !advice.empty())
    notes.push_back(std::move(advice));
  return notes;
}

}  // namespace mendfs
