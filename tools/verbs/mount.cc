#include <sys/stat.h>

#include <algorithm>
#include <filesystem>

#include "base/error.h"
#include "base/log.h"
#include "fs/control/server.h"
#include "fs/disk/absence.h"
#include "fs/disk/remote.h"
#include "fs/fuse/mount_flags.h"
#include "fs/fuse/session.h"
#include "tools/daemon/client.h"
#include "tools/daemon/daemon.h"
#include "tools/daemon/mount_options.h"
#include "tools/daemon/notifier.h"
#include "tools/daemon/remount.h"
#include "tools/daemon/reopen.h"
#include "tools/daemon/stop_signals.h"
#include "tools/keys/key_source.h"
#include "tools/verbs/request.h"

namespace mendfs {
namespace {

struct MountPlan {
  std::vector<std::string> members;
  std::string source;
  std::string mountpoint;
  MountRequest request;
  std::shared_ptr<MountFlags> flags =
      std::make_shared<MountFlags>(mount_flags(kernel_words(request)));
};

void check_mountpoint(const std::string& path) {
  if (const auto mount = find_mount(path)) {
    fail(EBUSY, "a pool is already mounted at {0}{1}", path,
         DaemonClient::of_mount(*mount)
             ? ""
             : ", but its daemon has stopped: run `mendfs unmount` on it");
  }
  struct stat status {};
  if (::stat(path.c_str(), &status) != 0) fail_errno("mount point " + path);
  if (!S_ISDIR(status.st_mode)) fail(ENOTDIR, "mount point {} is not a directory", path);
  if (::stat((path + "/label.0").c_str(), &status) == 0) {
    fail(EINVAL, "{} is a member of a pool. The mount point comes last", path);
  }
}

// The daemon would look for its disks inside its own mount, or hide them.
void check_apart(const std::string& mountpoint, const std::string& member) {
  if (is_within(member, mountpoint) || is_within(mountpoint, member)) {
    fail(EINVAL, "the mount point {} overlaps the member {}. The mount point comes last",
         mountpoint, member);
  }
}

PoolOptions pool_options(const MountRequest& request) {
  PoolOptions options = command_pool_options();
  options.members.read_only = request.read_only;
  options.members.degraded = request.degraded;
  options.members.disk_wait = request.wait;
  options.accept_loss = request.accept_loss;
  options.salvage = options.thorough = request.accept_loss && request.read_only;
  options.tree = mounted_tree_options();
  options.tree.show_snapshots = request.show_snapshots;
  if (request.memory) options.members.memory = {*request.memory};
  if (request.timeout) options.members.disk.deadline = *request.timeout;
  if (request.grace) options.grace = std::chrono::ceil<std::chrono::seconds>(*request.grace);
  if (request.never_rebuild) options.grace.reset();
  return options;
}

// `mount -a` knows a line of fstab as mounted by its source, so that is kept as it was written, but
// for the colon that the systemd generator puts before it.
std::string source_of(const std::vector<std::string>& lists, std::vector<std::string> members) {
  bool as_written = lists.size() == 1;
  for (std::string& path : members) {
    if (path.starts_with('/') || is_bucket(path)) continue;
    path = canonical_path(path);
    as_written = false;
  }
  return as_written ? lists[0].substr(lists[0].find_first_not_of(':')) : join_members(members);
}

// Without a quorum it is the pool that refuses writes, so that late disks can end that.
SessionOptions session_options(const MountPlan& plan, ControlServer& control) {
  return {.mountpoint = plan.mountpoint,
          .source = plan.source,
          .read_only = plan.request.read_only,
          .sync_names = plan.request.sync || plan.request.dirsync,
          .syncfs = plan.request.syncfs,
          .mount_options = kernel_words(plan.request),
          .flags = plan.flags,
          .on_unmount = [&control] { control.announce_close(); }};
}

// Returns the reason if the last commit failed.
std::string close_pool(std::unique_ptr<Pool> pool) {
  try {
    pool->close();
    return "";
  } catch (const std::exception& error) {
    const std::string outage = describe_outage(pool->members());
    std::string reason =
        "the last changes could not be stored: " + (outage.empty() ? error.what() : outage);
    log_error("{}", reason);
    return reason;
  }
}

// Calls `serving` once the mount answers, and returns when it has been unmounted.
void serve_mount(Pool& pool, const MountPlan& plan, ControlServer& control, StopSignals& signals,
                 std::optional<Session>& session, const std::function<void()>& serving) {
  for (const MemberStatus& disk : pool.members().list())
    check_apart(plan.mountpoint, disk.member.path);
  if (!pool.writable() && !plan.request.read_only) {
    log_warning(
        "half of the disks or more are missing or read-only, so the mount takes no writes until "
        "they are back. Without them, run `mendfs rebuild`, or mount with -o degraded");
  }
  signals.on_stop([&] { session.emplace(pool.tree(), session_options(plan, control)); },
                  [&] { session->stop(); });
  try {
    serving();
    session->wait();
  } catch (...) {
    signals.ignore();
    throw;
  }
  signals.ignore();
}

int run_mounted(const MountPlan& plan, const std::function<void()>& ready) {
  StopSignals signals;
  std::optional<Notifier> notifier;
  PoolOptions options = pool_options(plan.request);
  if (!plan.request.notify.empty()) {
    notifier.emplace(plan.request.notify, plan.mountpoint);
    options.on_event = [&](const Event& event) { notifier->post(event); };
  }
  std::unique_ptr<Pool> pool = Pool::open(plan.members, options);
  if (const SalvageReport& salvaged = pool->salvaged(); !salvaged.summary.empty()) {
    log_warning("{}{}", salvaged.summary,
                salvaged.findings.empty() ? "" : " 'mendfs fsck' names the files in doubt.");
  }
  std::optional<Session> session;
  // The daemon is about to leave its working directory.
  std::vector<std::string> members = plan.members;
  for (std::string& path : members) {
    if (!is_bucket(path)) path = std::filesystem::absolute(path);
  }
  const auto unlock = [&](Pool*& served) {
    std::string refusal;
    if (pool->members().options().read_only) {
      session->change_tree([&]() -> Tree& {
        refusal = reopen_for_writing(pool, members, options);
        served = pool.get();
        return pool->tree();
      });
    }
    if (refusal.empty() && !pool->writable()) {
      refusal = "half of the disks or more are missing or read-only: see `mendfs status`";
    }
    if (refusal.empty()) session->allow_writes();
    return refusal;
  };
  const MountHooks caches{
      [&] { session->await_mapped_writes(); },
      [&](const auto& name, const auto& present) { return session->roll_back(name, present); }};
  std::optional<ControlServer> control;
  try {
    control.emplace(
        *pool, plan.mountpoint,
        RemountHooks{unlock, [&](unsigned long flags) { *plan.flags = flags; }, caches});
    serve_mount(*pool, plan, *control, signals, session, [&] {
      const auto mount = find_mount(plan.mountpoint);
      if (!mount) fail(EIO, "{} was unmounted at once", plan.mountpoint);
      control->start(mount->id);
      ready();
      log_info("mounted {}", plan.mountpoint);
    });
  } catch (const std::exception&) {
    if (control) control->release_pool();
    session.reset();
    control.reset();
    close_pool(std::move(pool));
    throw;
  }
  control->release_pool();
  session.reset();
  const std::string error = close_pool(std::move(pool));
  if (error.empty()) log_info("unmounted {}", plan.mountpoint);
  control->report_closed(error);
  return error.empty() ? 0 : 1;
}

}  // namespace

int run_mount(const Arguments& arguments) {
  MountRequest request = parse_mount_options(arguments.options, arguments.sloppy);
  request.from_mount_command = arguments.helper;
  if (!request.key_file.empty() && !arguments.key_file.empty()) {
    fail(EINVAL, "give either --key-file or the option key_file");
  }
  if (request.remount) {
    if (!arguments.fake) remount(canonical_path(arguments.paths.back()), request);
    return 0;
  }
  if (arguments.paths.size() < 2)
    fail(EINVAL, "name the member directories, and then the mount point");
  const std::vector<std::string> lists(arguments.paths.begin(), arguments.paths.end() - 1);
  const std::vector<std::string> members = split_members(lists);
  const MountPlan plan = {.members = members,
                          .source = source_of(lists, members),
                          .mountpoint = canonical_path(arguments.paths.back()),
                          .request = std::move(request)};
  if (arguments.fake) return 0;
  for (const std::string& member : plan.members)
    check_apart(plan.mountpoint, canonical_path(member));
  check_mountpoint(plan.mountpoint);
  if (const auto daemon = DaemonClient::of_pool(plan.members)) {
    fail(EBUSY, "the pool is in use: it is already mounted at {}", daemon->mountpoint());
  }
  // A file such as /dev/fd/63 is closed in the daemon.
  if (arguments.key_file.empty()) {
    choose_key_source(plan.request.key_file, Asking::terminal_or_systemd);
  }
  return run_daemon(arguments.foreground,
                    [&](const auto& ready) { return run_mounted(plan, ready); });
}

}  // namespace mendfs
