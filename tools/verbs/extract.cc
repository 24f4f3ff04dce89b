#include <dirent.h>
#include <sys/stat.h>

#include "base/error.h"
#include "base/text.h"
#include "fs/control/message.h"
#include "fs/control/snapshot_requests.h"
#include "tools/daemon/client.h"
#include "tools/extract/extractor.h"
#include "tools/print/progress.h"
#include "tools/print/words.h"
#include "tools/verbs/request.h"

namespace mendfs {
namespace {

void prepare_target(const std::string& target, const std::vector<std::string>& off_limits) {
  for (const std::string& path : off_limits) {
    if (is_within(target, path))
      fail(EINVAL, "{} is inside {}, which is part of the pool", target, path);
  }
  if (::mkdir(target.c_str(), 0700) == 0) return;
  if (errno != EEXIST) fail_errno("cannot make " + target);
  const std::unique_ptr<DIR, int (*)(DIR*)> listing(::opendir(target.c_str()), ::closedir);
  if (!listing) fail_errno("cannot open " + target);
  while (const dirent* entry = ::readdir(listing.get())) {
    const std::string_view name = &entry->d_name[0];
    if (name == "." || name == ".." || name == "lost+found") continue;
    fail(ENOTEMPTY, "{} is not empty, and extract overwrites nothing", target);
  }
}

Extracted copy_out(std::unique_ptr<Source> root, const std::string& target, uint64_t total_bytes) {
  ProgressBar bar;
  return extract_tree(std::move(root), target,
                      [&](uint64_t done) { bar.update("extract", done, total_bytes); });
}

// What the pool has to say beside its files.
struct Remarks {
  std::vector<std::string> loss;  // Of the metadata.
  uint64_t snapshots = 0;
};

// Of the summary in status.
uint64_t count_in(const Json& snapshots) {
  return snapshots.is_null() ? 0 : snapshots.at("count").get<uint64_t>();
}

constexpr const char* kMayLackFiles =
    "The metadata was damaged once, so the snapshot may lack files or show later versions of them.";

// Not by the path alone, which may be a real directory's.
std::unique_ptr<Source> mounted_snapshot(const DaemonClient& daemon, const std::string& name,
                                         Remarks& remarks) {
  check_snapshot_name(name);
  const std::string folder = fmt::format("{}/{}", daemon.mountpoint(), kSnapshotsName);
  struct stat status {};
  if (::lstat(folder.c_str(), &status) != 0 || status.st_ino != raw(kSnapshotsInode)) {
    fail(ENOENT, "{} does not show the snapshots: unmount the pool, and name its members", folder);
  }
  // Other users are not told, and may still copy what they can read.
  const Json found = daemon.call({{"verb", "snapshot"}, {"action", "show"}, {"name", name}});
  if (found.contains("snapshot") && found["snapshot"].at("incomplete") == true) {
    remarks.loss.emplace_back(kMayLackFiles);
  }
  return mounted_source(folder + "/" + name);
}

Extracted extract_mounted(const DaemonClient& daemon, const std::string& snapshot,
                          const std::string& target, Remarks& remarks) {
  if (!daemon.at_mountpoint()) {
    fail(EBUSY, "the pool is in use, but no longer at {}: end its last users and mounts first",
         daemon.mountpoint());
  }
  const Json status = daemon.call({{"verb", "status"}});
  if (!status.value("metadata", Json::object()).value("state_time", Json()).is_null()) {
    remarks.loss = {unescaped(status.value("message", ""))};
  }
  remarks.snapshots = count_in(status.value("snapshots", Json()));
  std::unique_ptr<Source> root = snapshot.empty() ? mounted_source(daemon.mountpoint())
                                                  : mounted_snapshot(daemon, snapshot, remarks);
  std::vector<std::string> off_limits = daemon.members();
  off_limits.push_back(daemon.mountpoint());
  prepare_target(target, off_limits);
  return copy_out(std::move(root), target,
                  status.value("space", Json::object()).value("live_bytes", uint64_t{0}));
}

Extracted extract_unmounted(const std::vector<std::string>& paths, const std::string& snapshot,
                            const std::string& target, Remarks& remarks) {
  PoolOptions options = command_pool_options();
  options.members.read_only = true;
  options.upkeep = false;
  options.accept_loss = options.salvage = options.thorough = true;
  const std::unique_ptr<Pool> pool = Pool::open(paths, options);
  if (const SalvageReport& salvaged = pool->salvaged(); !salvaged.summary.empty()) {
    remarks.loss = salvaged.findings;
    remarks.loss.push_back("The metadata is damaged: " + salvaged.summary);
  }
  remarks.snapshots = count_in(summarize_snapshots(pool->parts()));
  InodeId top = kRootInode;
  if (!snapshot.empty()) {
    const Snapshot found = pool->tree().snapshots().find(snapshot);
    if (found.incomplete) remarks.loss.emplace_back(kMayLackFiles);
    top = root_of(found.number);
  }
  std::vector<std::string> off_limits;
  for (const MemberStatus& disk : pool->members().list()) off_limits.push_back(disk.member.path);
  prepare_target(target, off_limits);
  return copy_out(tree_source(pool->tree(), top), target, pool->store().log().space().live_bytes);
}

Json report(const Extracted& copy, const std::string& target,
            const std::vector<std::string>& loss) {
  const size_t missed = copy.lost_files.size() + copy.failed_files.size();
  std::string message = fmt::format("Extracted {} ({}) to {}.", counted(copy.files, "file"),
                                    format_size(copy.bytes), target);
  if (missed > 0) message += fmt::format(" {} could not be copied.", counted(missed, "file"));
  Json notes = loss;
  if (copy.inexact_files > 0) {
    notes.push_back(fmt::format(
        "The owner, mode, a flag or an xattr of {} was not kept. That needs root, and a target "
        "that can store them.",
        counted(copy.inexact_files, "file")));
  }
  return {{"exit_status", missed > 0 || !loss.empty() ? 1 : 0},
          {"message", message},
          {"notes", notes},
          {"files", copy.files},
          {"bytes", copy.bytes},
          {"lost_files", copy.lost_files},
          {"failed_files", copy.failed_files},
          {"inexact_files", copy.inexact_files}};
}

}  // namespace

int run_extract(const Arguments& arguments) {
  const std::vector<std::string> paths = split_members(arguments.paths);
  const std::string target = canonical_path(arguments.to);
  const auto daemon = DaemonClient::of_pool(paths);
  const std::string& snapshot = arguments.snapshot;
  Remarks remarks;
  const Extracted copy = daemon ? extract_mounted(*daemon, snapshot, target, remarks)
                                : extract_unmounted(paths, snapshot, target, remarks);
  Json result = report(copy, target, remarks.loss);
  if (snapshot.empty() && remarks.snapshots > 0) {
    result["notes"].push_back(
        fmt::format("This copy lacks the pool's {}. 'mendfs snapshot list' names them, and "
                    "--snapshot NAME extracts one.",
                    counted(remarks.snapshots, "snapshot")));
  }
  map_strings(result, escaped);
  if (!arguments.json) print_lost_files(result);
  return conclude(arguments, result);
}

}  // namespace mendfs
