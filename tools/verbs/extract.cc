#include <dirent.h>
#include <sys/stat.h>

#include "base/error.h"
#include "base/text.h"
#include "fs/control/message.h"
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

// Each of these two says in `loss` what the metadata has lost, if anything.
Extracted extract_mounted(const DaemonClient& daemon, const std::string& target,
                          std::vector<std::string>& loss) {
  if (!daemon.at_mountpoint()) {
    fail(EBUSY, "the pool is in use, but no longer at {}: end its last users and mounts first",
         daemon.mountpoint());
  }
  const Json status = daemon.call({{"verb", "status"}});
  if (!status.value("metadata", Json::object()).value("state_time", Json()).is_null()) {
    loss = {unescaped(status.value("message", ""))};
  }
  std::unique_ptr<Source> root = mounted_source(daemon.mountpoint());
  std::vector<std::string> off_limits = daemon.members();
  off_limits.push_back(daemon.mountpoint());
  prepare_target(target, off_limits);
  return copy_out(std::move(root), target,
                  status.value("space", Json::object()).value("live_bytes", uint64_t{0}));
}

Extracted extract_unmounted(const std::vector<std::string>& paths, const std::string& target,
                            std::vector<std::string>& loss) {
  PoolOptions options = command_pool_options();
  options.members.read_only = true;
  options.upkeep = false;
  options.accept_loss = options.salvage = options.thorough = true;
  const std::unique_ptr<Pool> pool = Pool::open(paths, options);
  if (const SalvageReport& salvaged = pool->salvaged(); !salvaged.summary.empty()) {
    loss = salvaged.findings;
    loss.push_back("The metadata is damaged: " + salvaged.summary);
  }
  std::vector<std::string> off_limits;
  for (const MemberStatus& disk : pool->members().list()) off_limits.push_back(disk.member.path);
  prepare_target(target, off_limits);
  return copy_out(tree_source(pool->tree()), target, pool->store().log().space().live_bytes);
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
  std::vector<std::string> loss;
  const Extracted copy =
      daemon ? extract_mounted(*daemon, target, loss) : extract_unmounted(paths, target, loss);
  Json result = report(copy, target, loss);
  map_strings(result, escaped);
  if (!arguments.json) print_lost_files(result);
  return conclude(arguments, result);
}

}  // namespace mendfs
