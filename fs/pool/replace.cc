#include "fs/pool/replace.h"

#include <algorithm>
#include <cerrno>

#include "base/error.h"
#include "base/log.h"
#include "base/text.h"
#include "fs/jobs/shard_allocator.h"
#include "fs/pool/room.h"
#include "fs/pool/ssds.h"

namespace mendfs {
namespace {

bool into_free_space(const Replacement& step) {
  return step.directory.empty() && step.spare == DiskId{};
}

// The missing disks that nothing replaces yet. Those already going into free space come last.
std::vector<MemberStatus> vacancies(const Lineup& lineup, const std::set<DiskId>& disks) {
  std::vector<MemberStatus> vacant = missing_disks(lineup);
  std::erase_if(vacant, [&](const MemberStatus& disk) {
    return !disks.contains(disk.member.id) || lineup.contains(disk.member.successor);
  });
  std::ranges::stable_partition(
      vacant, [](const MemberStatus& disk) { return disk.member.role == Role::active; });
  return vacant;
}

// Takes a vacancy for each directory that is new or a spare. One that is already at work is passed
// over, so that a command can be repeated after a kill.
std::vector<Replacement> fill_from_directories(Pool::Parts& pool, const Lineup& lineup,
                                               const std::vector<std::string>& onto,
                                               std::vector<MemberStatus>& vacant) {
  std::vector<Replacement> steps;
  std::vector<std::string> fresh;
  for (const std::string& path : onto) {
    if (std::ranges::count(onto, path) > 1) fail(EINVAL, "{} is named twice", path);
    const MemberStatus* member = member_at(lineup, path);
    if (member == nullptr || !member->online) {
      steps.push_back({.directory = path});
      fresh.push_back(path);
    } else if (member->member.role == Role::spare) {
      steps.push_back({.spare = member->member.id});
    }
  }
  if (!fresh.empty()) pool.members->check_adoptable(fresh);
  // A missing SSD gets the directory at its own path, or else one that no disk needs.
  std::vector<MemberStatus> ssds;
  for (const MemberStatus& ssd : missing_ssds(lineup)) {
    if (lineup.contains(ssd.member.successor)) continue;
    const auto at_its_path = [&](const auto& disk) { return disk.member.path == ssd.member.path; };
    const bool in_place =
        std::ranges::count(fresh, ssd.member.path) > 0 && std::ranges::none_of(vacant, at_its_path);
    (in_place ? vacant : ssds).push_back(ssd);
  }
  // Directories that no missing disk needs replace those that are read-only.
  for (const auto& [id, disk] : lineup) {
    if (steps.size() > vacant.size() && disk.ailment == Ailment::read_only &&
        disk.member.is_data_disk() && !lineup.contains(disk.member.successor)) {
      vacant.push_back(disk);
    }
  }
  for (const MemberStatus& ssd : ssds) {
    if (steps.size() > vacant.size()) vacant.push_back(ssd);
  }
  if (steps.size() > vacant.size()) {
    fail(EINVAL, "--onto names {}, but the pool lacks {}: 'mendfs add' grows a pool",
         counted(steps.size(), "new disk"),
         vacant.empty() ? "none" : std::to_string(vacant.size()));
  }
  const auto take = [&](Replacement& step, auto disk) {
    step.old = disk->member.id;
    vacant.erase(disk);
  };
  for (Replacement& step : steps) {
    const auto in_place = std::ranges::find_if(
        vacant, [&](const MemberStatus& disk) { return disk.member.path == step.directory; });
    if (in_place != vacant.end()) take(step, in_place);
  }
  for (Replacement& step : steps) {
    if (step.old == DiskId{}) take(step, vacant.begin());
    const Member& old = lineup.at(step.old).member;
    if (!old.ssd) continue;
    if (step.directory.empty()) fail(EINVAL, "a spare cannot replace the SSD {}", old.path);
    refuse_small_ssd(*pool.members, step.directory);
  }
  return steps;
}

// Takes the smallest spare that is large enough, if there is one.
bool add_spare(Pool::Parts& pool, const Lineup& lineup, DiskId old, std::vector<Replacement>& steps)
    REQUIRES(pool.reshaping) {
  std::vector<MemberStatus> spares;
  for (const auto& [id, disk] : lineup) {
    const bool used = std::ranges::count(steps, id, &Replacement::spare) > 0;
    if (disk.takes_writes() && disk.member.role == Role::spare && !used) spares.push_back(disk);
  }
  std::ranges::stable_sort(spares, {}, [](const auto& disk) { return disk.space.free_bytes; });
  for (const MemberStatus& spare : spares) {
    steps.push_back({.old = old, .spare = spare.member.id});
    if (bytes_without_room(pool, steps, Purpose::maintenance) == 0) return true;
    steps.pop_back();
  }
  return false;
}

// Returns the obstacle, if there is one.
std::string add_free_space(Pool::Parts& pool, const Lineup& lineup, const MemberStatus& disk,
                           std::vector<Replacement>& steps) REQUIRES(pool.reshaping) {
  const auto newcomers = std::ranges::count_if(steps, [&](const Replacement& step) {
    return !into_free_space(step) && !lineup.at(step.old).member.ssd;
  });
  const int width = present_code(pool.store)->n();
  if (count_active(lineup) + newcomers < width) {
    return fmt::format(
        "a new directory is needed to replace {}, since each stripe takes {} disks: name an empty "
        "one with --onto",
        disk.member.path, width);
  }
  steps.push_back({.old = disk.member.id});
  const uint64_t lacking = bytes_without_room(pool, steps, Purpose::maintenance);
  if (lacking == 0) return {};
  steps.pop_back();
  return fmt::format("the other disks lack room for {} of {}: name a new directory with --onto",
                     format_size(lacking), disk.member.path);
}

}  // namespace

Replacements choose_replacements(Pool::Parts& pool, const std::vector<std::string>& onto,
                                 const std::set<DiskId>& disks) {
  const Lineup lineup = take_lineup(*pool.members);
  std::vector<MemberStatus> vacant = vacancies(lineup, disks);
  Replacements chosen{.steps = fill_from_directories(pool, lineup, onto, vacant)};
  if (const uint64_t lacking = bytes_without_room(pool, chosen.steps, Purpose::maintenance)) {
    fail(ENOSPC, "the new disk is too small: {} would find no room", format_size(lacking));
  }
  std::erase_if(vacant, [&](const MemberStatus& disk) REQUIRES(pool.reshaping) {
    return add_spare(pool, lineup, disk.member.id, chosen.steps);
  });
  for (const MemberStatus& disk : vacant) {
    std::string obstacle = add_free_space(pool, lineup, disk, chosen.steps);
    if (chosen.obstacle.empty()) chosen.obstacle = std::move(obstacle);
  }
  return chosen;
}

uint64_t bytes_without_room(Pool::Parts& pool, const std::vector<Replacement>& steps,
                            Purpose purpose) {
  if (steps.empty()) return 0;
  const Lineup lineup = take_lineup(*pool.members);
  ShardAllocator allocator(*pool.members, pool.store, purpose);
  const uint64_t covered =
      purpose == Purpose::user ? reservations_covered(pool.store, allocator.room()) : 0;
  for (const Replacement& step : steps) {
    if (lineup.at(step.old).member.ssd) continue;
    DiskId successor{};
    if (step.spare != DiskId{}) {
      successor = allocator.assume_disk(lineup.at(step.spare).space.free_bytes);
    } else if (!step.directory.empty()) {
      const auto directory = pool.options.members.io->open_directory(step.directory);
      successor = allocator.assume_disk(directory->space().free_bytes);
    }
    allocator.assume_leaving(step.old, successor);
  }
  for_each_stripe(pool.store, [&](const StripeUse& use) {
    if (use.live_bytes > 0) allocator.restore(use.stripe);
  });
  uint64_t lacking = 0;
  for (const auto& [disk, bytes] : allocator.homeless()) {
    if (std::ranges::count(steps, disk, &Replacement::old) > 0) lacking += bytes;
  }
  return lacking + covered - std::min(covered, reservations_covered(pool.store, allocator.room()));
}

void replace_disks(Pool::Parts& pool, const std::vector<Replacement>& steps, Departure departure) {
  const Lineup lineup = take_lineup(*pool.members);
  for (const Replacement& step : steps) {
    std::string target = "the free space of the others";
    if (!step.directory.empty()) {
      pool.members->adopt(step.directory, Role::active, step.old);
      target = step.directory;
    } else {
      // Cut short between these two, the pool merely has one more active disk to rebuild into.
      if (step.spare != DiskId{}) {
        pool.members->set_role(step.spare, Role::active);
        target = lineup.at(step.spare).member.path;
      }
      pool.members->set_role(step.old, Role::leaving, step.spare, departure);
    }
    const Member& old = lineup.at(step.old).member;
    if (!old.ssd) log_info("the shards of {} go to {}", old.path, target);
  }
}

}  // namespace mendfs
