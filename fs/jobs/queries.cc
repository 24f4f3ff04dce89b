#include "fs/jobs/queries.h"

#include <fmt/format.h>

#include <algorithm>

#include "base/text.h"
#include "fs/disk/drives.h"
#include "fs/disk/remote.h"

namespace mendfs {
namespace {

// Whether offline disks alone take more shards from some stripe than it tolerates.
bool absence_loses_data(const Lineup& lineup, Store& store) {
  const auto offline = [&](DiskId id) {
    const auto found = lineup.find(id);
    return found != lineup.end() && !found->second.online;
  };
  bool loses = false;
  for_each_stripe(store, [&](const StripeUse& use) {
    const int tolerates = store.table().code(use.stripe.code)->tolerates();
    loses = loses || std::ranges::count_if(use.stripe.disks, offline) > tolerates;
  });
  return loses;
}

// A disk that is being rebuilt is left out: it counts only if some stripe still depends on it.
int count_absent(const Lineup& lineup) {
  return static_cast<int>(std::ranges::count_if(lineup, [](const auto& entry) {
    return !entry.second.online && entry.second.member.is_for_shards();
  }));
}

}  // namespace

void for_each_stripe(Store& store, const std::function<void(const StripeUse&)>& visit) {
  constexpr size_t kBatch = 256;
  for (StripeId after{};;) {
    const std::vector<StripeUse> batch = store.table().stripes(after, kBatch);
    for (const StripeUse& use : batch) visit(use);
    if (batch.size() < kBatch) return;
    after = batch.back().stripe.id;
  }
}

std::optional<StripeUse> find_stripe(Store& store, StripeId id) {
  return with_view(store.meta(), [&](const View& view) { return store.table().stripe(view, id); });
}

std::shared_ptr<const Code> present_code(const Store& store) {
  return store.table().code(store.table().current_code());
}

Lineup take_lineup(const Members& members) {
  Lineup lineup;
  for (const MemberStatus& disk : members.list()) lineup.emplace(disk.member.id, disk);
  return lineup;
}

int count_active(const Lineup& lineup) {
  return static_cast<int>(
      std::ranges::count_if(lineup, [](const auto& entry) { return entry.second.takes_shards(); }));
}

std::vector<MemberStatus> missing_disks(const Lineup& lineup) {
  std::vector<MemberStatus> missing;
  for (const auto& [id, disk] : lineup) {
    if (!disk.online && disk.member.is_data_disk()) missing.push_back(disk);
  }
  return missing;
}

std::vector<MemberStatus> missing_ssds(const Lineup& lineup) {
  std::vector<MemberStatus> missing;
  for (const auto& [id, disk] : lineup) {
    if (!disk.online && disk.member.ssd) missing.push_back(disk);
  }
  return missing;
}

const MemberStatus* member_at(const Lineup& lineup, const std::string& path) {
  const MemberStatus* found = nullptr;
  for (const auto& [id, disk] : lineup) {
    if (disk.member.path == path && (found == nullptr || !found->online)) found = &disk;
  }
  return found;
}

std::string path_of_disk(const Members& members, DiskId id) {
  const Lineup lineup = take_lineup(members);
  const auto found = lineup.find(id);
  return found == lineup.end() ? "no disk" : found->second.member.path;
}

std::string list_paths(const std::vector<MemberStatus>& disks) {
  std::string list;
  for (const MemberStatus& disk : disks) list += (list.empty() ? "" : ", ") + disk.member.path;
  return list;
}

int wanted_replicas(const Census& census) { return census.most_tolerated + 1; }

bool can_write_stripes(const Members& members, const Store& store) {
  const auto code = present_code(store);
  return count_active(take_lineup(members)) >= code->n() - code->tolerates();
}

int can_lose(const Members& members, Store& store) {
  const Census census = store.table().census();
  const MetaStore& meta = store.meta();
  int replicas = static_cast<int>(meta.replicas().size());
  // The checkpoints of a closed pool make up for its SSDs.
  if (members.has_ssds() && meta.was_closed() && members.options().read_only) {
    replicas = std::max(replicas, static_cast<int>(meta.checkpoint_state().holders.size()));
  }
  // A missing disk counts although it may hold no shard, since it does when the pool is opened.
  const int mountable = census.most_tolerated - count_absent(take_lineup(members));
  // Even with no intact replica, all can be read.
  return std::min({census.can_lose, std::max(replicas - 1, 0), std::max(mountable, 0)});
}

std::string redundancy_shortfall(const Members& members, Store& store) {
  const auto missing = missing_disks(take_lineup(members));
  if (!missing.empty()) {
    return fmt::format("{} {} missing.", list_paths(missing), missing.size() == 1 ? "is" : "are");
  }
  const Census census = store.table().census();
  if (census.degraded_stripes > 0) {
    return fmt::format("Shards are missing from {}.", counted(census.degraded_stripes, "stripe"));
  }
  const int replicas = static_cast<int>(store.meta().replicas().size());
  if (replicas < wanted_replicas(census)) {
    return fmt::format("The metadata has {} of its {} replicas.", replicas,
                       wanted_replicas(census));
  }
  const bool narrow =
      census.can_lose < std::min(present_code(store)->tolerates(), census.most_tolerated);
  if ((narrow || !can_write_stripes(members, store)) && census.other_code_stripes == 0) {
    return "Too few disks take new shards.";
  }
  return {};
}

std::string excess_loss(const Members& members, Store& store) {
  const Lineup lineup = take_lineup(members);
  const auto missing = missing_disks(lineup);
  const Census census = store.table().census();
  const bool excess = count_absent(lineup) > census.most_tolerated ||
                      (census.lost_stripes > 0 && absence_loses_data(lineup, store));
  if (!excess) return {};
  std::string text =
      fmt::format("{} disks are missing, which is more than the pool tolerates: ", missing.size());
  for (const MemberStatus& disk : missing) {
    text += fmt::format("{} ({}), ", disk.member.path, disk.problem);
  }
  return text +
         "so bring them back, or save what is left with 'mendfs extract'. To go on without them, "
         "name new disks to 'mendfs rebuild --accept-loss --onto', and mount with -o accept_loss";
}

std::vector<std::string> shared_devices(const Lineup& lineup) {
  std::map<std::string, std::vector<MemberStatus>> by_drive;
  for (const auto& [id, disk] : lineup) {
    if (!disk.online) continue;
    Drives drives = drives_under(disk.space.device);
    std::set<std::string>& names = drives.hardware;
    names.merge(drives.images);
    if (names.empty()) names.insert(std::to_string(disk.space.device));
    for (const std::string& name : names) by_drive[name].push_back(disk);
  }
  std::vector<std::string> warnings;
  for (const auto& [name, disks] : by_drive) {
    std::string warning =
        fmt::format("{} are on one {}, and will fail together.", list_paths(disks),
                    is_bucket(disks.front().member.path) ? "endpoint" : "device");
    if (disks.size() < 2 || std::ranges::count(warnings, warning) > 0) continue;
    warnings.push_back(std::move(warning));
  }
  return warnings;
}

}  // namespace mendfs
