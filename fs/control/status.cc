#include "fs/control/status.h"

#include <fmt/format.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/error.h"
#include "base/text.h"
#include "fs/control/snapshot_requests.h"
#include "fs/control/traffic.h"
#include "fs/control/verdict.h"
#include "fs/disk/remote.h"
#include "fs/jobs/queries.h"
#include "fs/pool/compress.h"
#include "fs/pool/ssds.h"

namespace mendfs {
namespace {

const char* role_name(Role role) {
  if (role == Role::active) return "active";
  return role == Role::spare ? "spare" : "leaving";
}

const char* disk_state(const MemberStatus& disk) {
  if (!disk.online) return "missing";
  if (disk.member.role != Role::active) return role_name(disk.member.role);
  return disk.ailment == Ailment::none ? "online" : ailment_name(disk.ailment);
}

std::string describe_problem(const MemberStatus& disk) {
  switch (disk.ailment) {
    case Ailment::read_only:
      return "its filesystem is read-only: it is still read from, but takes nothing new";
    case Ailment::slow:
      return "it is slow: it takes many times as long as the other disks";
    case Ailment::full:
      return disk.member.ssd ? "it is too full for a replica of the metadata"
                             : "its filesystem is full";
    case Ailment::none:
      break;
  }
  return disk.problem;
}

Json describe_member(const MemberStatus& disk, const std::vector<DiskId>& replicas) {
  return {
      {"id", raw(disk.member.id)},
      {"path", disk.member.path},
      {"state", disk_state(disk)},
      {"role",
       disk.member.ssd && disk.member.role == Role::active ? "ssd" : role_name(disk.member.role)},
      {"ssd", disk.member.ssd},
      {"ailment", ailment_name(disk.ailment)},
      {"problem", describe_problem(disk)},
      {"total_bytes", disk.space.total_bytes},
      {"free_bytes", disk.space.free_bytes},
      {"shard_bytes", nullptr},
      {"metadata", std::ranges::count(replicas, disk.member.id) > 0},
      {"errors", Json::object()}};
}

Json describe_disks(Pool::Parts& pool, const Lineup& lineup, Census census) {
  auto errors = pool.store.mender().disk_errors();
  const std::vector<DiskId> replicas = pool.meta->replicas();
  Json disks = Json::array();
  for (const auto& [id, disk] : lineup) {
    const DiskErrors& counts = errors[id];
    Json& entry = disks.emplace_back(describe_member(disk, replicas));
    entry["shard_bytes"] = census.shard_bytes[id];
    entry["errors"] = {{"read", counts.read},
                       {"write", counts.write},
                       {"checksum", counts.checksum},
                       {"healed", counts.healed}};
  }
  return disks;
}

// Null without SSDs.
Json describe_ssds(Pool::Parts& pool, const Lineup& lineup) {
  if (!pool.members->has_ssds()) return nullptr;
  const std::vector<DiskId> replicas = pool.meta->replicas();
  int members = 0;
  int holders = 0;
  for (const auto& [id, disk] : lineup) {
    if (!disk.member.ssd) continue;
    ++members;
    holders += static_cast<int>(std::ranges::count(replicas, id));
  }
  const std::optional<MetaStore::Exposure> exposure = pool.meta->exposure();
  const auto bytes = exposure ? exposure->bytes : 0;
  return {{"members", members},
          {"replicas", holders},
          {"at_risk", exposure.has_value()},
          {"at_risk_since", exposure && exposure->since != 0 ? Json(exposure->since) : Json()},
          {"at_risk_bytes", bytes ? Json(*bytes) : Json()}};
}

// Status must still give its verdict when no metadata can be read.
Space space_of(Pool::Parts& pool) {
  try {
    return pool.store.log().space();
  } catch (const Error&) {
    if (!pool.meta->has_gaps()) throw;
    return {};
  }
}

Json describe_metadata(Pool::Parts& pool, const Lineup& lineup, const Census& census) {
  const int ssds = count_fit_ssds(lineup);
  const int wanted = wanted_replicas(census);
  const auto local = static_cast<int>(std::ranges::count_if(
      lineup, [](const auto& entry) { return !is_bucket(entry.second.member.path); }));
  const int most = local == std::ssize(lineup) ? ssds + wanted : std::max(local, wanted);
  const MetaStore::CheckpointState checkpoint = pool.meta->checkpoint_state();
  const MetaLoss& loss = pool.meta->loss();
  const auto copies = std::ranges::count_if(
      checkpoint.holders, [&](DiskId id) { return pool.members->disk(id) != nullptr; });
  return {{"replicas", pool.meta->replicas().size()},
          {"wanted", ssds >= wanted ? ssds : std::min(ssds + wanted, most)},
          {"checkpoint_time", checkpoint.time != 0 ? Json(checkpoint.time) : Json()},
          {"checkpoint_copies", copies},
          {"checkpoint_seconds", checkpoint.seconds},
          {"checkpoint_cpu_seconds", checkpoint.processor_seconds},
          {"state_time", loss.older && !pool.loss_accepted ? Json(loss.time) : Json()}};
}

Json describe_compression(Pool::Parts& pool, const Space& space) {
  const CompressionReport report = report_compression(pool, space);
  return {{"setting", report.setting},
          {"ratio", report.ratio},
          {"file_bytes", report.totals.file_bytes},
          {"stored_bytes", report.totals.stored_bytes}};
}

Json describe_scrub(const std::optional<Scrub>& scrub) {
  if (!scrub) return nullptr;
  return {{"time", scrub->time}, {"errors", scrub->errors}, {"repaired", scrub->repaired}};
}

std::string hexadecimal(const PoolId& id) {
  std::string text;
  for (const uint8_t byte : id) text += fmt::format("{:02x}", byte);
  return text;
}

}  // namespace

Json describe_progress(const Progress& progress) {
  return {{"job", progress.job},
          {"done_bytes", progress.done_bytes},
          {"total_bytes", progress.total_bytes},
          {"bytes_per_second", progress.bytes_per_second},
          {"seconds_left", progress.seconds_left ? Json(*progress.seconds_left) : Json()},
          {"limit", progress.limit}};
}

Json describe_locked_pool(const Members& members, const std::string& name) {
  Json disks = Json::array();
  uint64_t amiss = 0;
  for (const MemberStatus& disk : members.list()) {
    disks.push_back(describe_member(disk, members.replica_set().disks));
    amiss += disk.online && disk.ailment == Ailment::none ? 0 : 1;
  }
  const std::string verdict =
      amiss == 0 ? "All its disks are there." : counted(amiss, "disk") + " must be looked at.";
  return {{"exit_status", amiss == 0 ? 0 : 1},
          {"state", "locked"},
          {"message", "The pool is encrypted, and its health shows only with the key. " + verdict},
          {"next_command", fmt::format("mendfs status {} --key-file FILE",
                                       name.empty() ? "POOL" : shell_word(name))},
          {"notes", Json::array()},
          {"pool_id", hexadecimal(members.pool_id())},
          {"encrypted", true},
          {"mounted", false},
          {"disks", disks}};
}

Json describe_pool(Pool::Parts& pool, const std::string& name) {
  const Lineup lineup = take_lineup(*pool.members);
  const Census census = pool.store.table().census();
  const Space space = space_of(pool);
  const History history = pool.logbook.history();
  const auto code = present_code(pool.store);
  const uint64_t lost = std::max(census.lost_stripes, pool.lost.size());
  const Verdict verdict = judge_pool(pool, lineup, census, lost);
  const SharedKeys& keys = pool.members->keys();
  Json jobs = Json::array();
  for (const Progress& progress : pool.jobs.progress()) jobs.push_back(describe_progress(progress));
  return {{"exit_status", verdict.needs_attention ? 1 : 0},
          {"state", verdict.state},
          {"message", verdict.message},
          {"next_command", next_command(pool, verdict, lineup, name)},
          {"notes", device_notes(*pool.members)},
          {"pool_id", hexadecimal(pool.members->pool_id())},
          {"encrypted", keys != nullptr},
          {"cipher", keys ? Json(algorithm_name(keys->algorithm())) : Json()},
          {"code", code->spec()},
          {"n", code->n()},
          {"k", code->k()},
          {"tolerates", code->tolerates()},
          {"writable", pool.writable()},
          {"mounted", pool.options.upkeep},
          {"can_lose", can_lose(*pool.members, pool.store)},
          {"disks", describe_disks(pool, lineup, census)},
          {"space",
           {{"total_bytes", space.total_bytes},
            {"free_bytes", space.free_bytes},
            {"live_bytes", space.live_bytes},
            {"dead_bytes", space.dead_bytes}}},
          {"compression", describe_compression(pool, space)},
          {"stripes",
           {{"total", census.stripes},
            {"degraded", census.degraded_stripes},
            {"lost", lost},
            {"other_code", census.other_code_stripes}}},
          {"metadata", describe_metadata(pool, lineup, census)},
          {"ssds", describe_ssds(pool, lineup)},
          {"buckets", describe_traffic(*pool.members)},
          {"written",
           {{"user_bytes", history.user_bytes}, {"compaction_bytes", history.compaction_bytes}}},
          {"incomplete_files", incomplete_files(pool)},
          {"snapshots", summarize_snapshots(pool)},
          {"last_scrub", describe_scrub(history.scrub)},
          {"jobs", jobs}};
}

}  // namespace mendfs
