#include "fs/meta/checkpoint_files.h"

#include <algorithm>
#include <set>
#include <utility>

#include "base/log.h"
#include "fs/disk/label.h"
#include "fs/meta/witness.h"

namespace mendfs {
namespace {

constexpr std::string_view kHeadPlace = "h";

// Copies of one head must be equal, to be recognised and to outvote each other's damage.
std::string pack_head(const Members& members, const CheckpointHead& head) {
  std::string bytes = encode_head(members.pool_id(), head);
  return members.keys() ? members.keys()->seal_repeatably(kHeadPlace, bytes) : bytes;
}

CheckpointHead unpack_head(const Members& members, std::string bytes) {
  if (members.keys()) bytes = members.keys()->unseal(kHeadPlace, bytes).value_or("");
  return decode_head(members.pool_id(), bytes);
}

std::set<std::string> checkpoint_paths(Directory& directory) {
  std::set<std::string> paths;
  for (const DirectoryEntry& entry : list_if_there(directory, kCheckpointDirectory)) {
    paths.insert(fmt::format("{}/{}", kCheckpointDirectory, entry.name));
  }
  return paths;
}

// The disks that still lack a run afterwards are taken out of the list.
void supply_runs(Disks& disks, const Checkpoint& checkpoint, Error& cause) {
  for (const auto& disk : Disks(disks)) {
    try {
      const std::set<std::string> paths = ask_disk(*disk, checkpoint_paths);
      for (const auto& run : checkpoint.runs()) {
        if (!paths.contains(run->run().path())) run->copy_to({disk});
      }
    } catch (const Error& error) {
      rethrow_shortage(error);
      log_info("{} takes no checkpoint: {}", disk->path(), error.what());
      cause = error;
      std::erase(disks, disk);
    }
  }
}

// The same for the head.
void supply_head(Disks& disks, const std::string& bytes) {
  Disks holders = disks;
  run_on_each(holders, [bytes](Directory& directory) {
    if (read_small_file(directory, kHeadPath, kMostHeadBytes, Caching::buffered) != bytes) {
      fail(ESTALE, "it has another head");
    }
  });
  std::erase_if(disks, [&](const auto& disk) { return std::ranges::count(holders, disk) > 0; });
  try {
    if (!disks.empty()) {
      MirrorWriter head(std::exchange(disks, {}), kHeadPath);
      head.append(bytes);
      disks = head.finish();
    }
  } catch (const Error& error) {
    rethrow_shortage(error);
    if (holders.empty()) throw;
  }
  disks.insert(disks.end(), holders.begin(), holders.end());
  std::ranges::sort(disks, {}, &Disk::id);
}

}  // namespace

HeldCheckpoints find_checkpoints(const Members& members) {
  const PoolId pool = members.pool_id();
  HeldCheckpoints found;
  std::vector<std::string> damaged;
  for (const auto& disk : online_disks(members)) {
    HeldCheckpoint& held = found.by_disk[disk->id()];
    try {
      held.witnessed = ask_disk(*disk, [pool](Directory& d) { return read_witness(d, pool); });
      const auto bytes = ask_disk(*disk, [](Directory& directory) {
        return read_small_file(directory, kHeadPath, kMostHeadBytes, Caching::direct);
      });
      if (!bytes) continue;
      damaged.push_back(*bytes);
      held.head = found.heads.emplace_back(unpack_head(members, *bytes));
      held.witnessed = std::max(held.witnessed, held.head->commit);
      damaged.pop_back();
    } catch (const Error& error) {
      rethrow_shortage(error);
      held.damage = error.what();
    }
  }
  try {
    if (!damaged.empty()) found.heads.push_back(unpack_head(members, vote_on_bytes(damaged)));
  } catch (const Error&) {
    log_info("{} heads of checkpoints cannot be read", damaged.size());
  }
  std::ranges::sort(found.heads, [](const auto& a, const auto& b) { return b.is_older_than(a); });
  const auto repeats = std::ranges::unique(
      found.heads, [](const auto& a, const auto& b) { return !b.is_older_than(a); });
  found.heads.erase(repeats.begin(), repeats.end());
  return found;
}

Disks install_checkpoint(const Members& members, Disks disks, const Checkpoint& checkpoint) {
  Error cause(EIO, "no disk is online");
  supply_runs(disks, checkpoint, cause);
  if (disks.empty()) throw Error(cause);
  supply_head(disks, pack_head(members, checkpoint.head()));
  const auto failure = run_on_each(disks, [](Directory& d) { d.sync(kCheckpointDirectory); });
  if (disks.empty()) throw failure.value_or(cause);
  return disks;
}

void prune_checkpoints(Disks disks, const CheckpointHead& head) {
  std::set<std::string> kept;
  for (const Run& run : head.runs) kept.insert(run.path());
  run_on_each(disks, [kept](Directory& directory) {
    for (const std::string& path : checkpoint_paths(directory)) {
      if ((path.ends_with(".run") || path.ends_with(".new")) && !kept.contains(path)) {
        directory.remove(path);
      }
    }
  });
}

// A run is merged once the later ones outweigh it, so each byte is rewritten a few times however
// large the pool is. It is merged sooner if most of what it holds has been erased.
std::optional<size_t> first_run_to_merge(const std::vector<Run>& runs) {
  constexpr uint64_t kLeastWeight = 16 * kKiB;
  constexpr uint64_t kTierRatio = 3;
  std::optional<size_t> first;
  uint64_t later_bytes = 0;
  uint64_t later_erasures = 0;
  uint64_t dead_tail_bytes = 0;
  bool tail_erased = false;
  for (size_t i = runs.size(); i-- > 0;) {
    const Run& run = runs[i];
    const uint64_t bytes = std::max(run.record_bytes, kLeastWeight);
    if (tail_erased) dead_tail_bytes += run.tail_bytes;
    const bool outweighed = later_bytes >= (i == 0 ? 1 : kTierRatio) * bytes;
    const bool erased = i == 0 && 2 * later_erasures > run.records;
    if (outweighed || erased || 2 * dead_tail_bytes > later_bytes + bytes) first = i;
    later_bytes += bytes;
    later_erasures += run.erasures;
    tail_erased |= run.erases_tail;
  }
  return first;
}

}  // namespace mendfs
