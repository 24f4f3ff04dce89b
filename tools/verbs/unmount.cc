#include <spawn.h>
#include <sys/mount.h>
#include <sys/wait.h>

#include <array>
#include <exception>

#include "base/error.h"
#include "base/log.h"
#include "tools/daemon/client.h"
#include "tools/verbs/verbs.h"

namespace mendfs {
namespace {

void unmount_as_user(const std::string& path, bool lazy) {
  const std::array<const char*, 5> words = {"fusermount3", lazy ? "-uz" : "-u", "--", path.c_str()};
  pid_t child = 0;
  errno =
      ::posix_spawnp(&child, words[0], nullptr, nullptr, const_cast<char**>(words.data()), environ);
  if (errno != 0) fail_errno("cannot run fusermount3");
  int status = 0;
  if (::waitpid(child, &status, 0) < 0 || status != 0) fail(EBUSY, "{} is still mounted", path);
}

void detach(const std::string& path, const Arguments& arguments) {
  const int flags = (arguments.lazy ? MNT_DETACH : 0) | (arguments.force ? MNT_FORCE : 0);
  if (::umount2(path.c_str(), UMOUNT_NOFOLLOW | flags) == 0) return;
  if (errno == EBUSY) fail(EBUSY, "{0} is busy: `fuser -vm {0}` shows who is using it", path);
  if (errno != EPERM) fail_errno("cannot unmount " + path);
  unmount_as_user(path, arguments.lazy);
}

}  // namespace

int run_unmount(const Arguments& arguments) {
  const std::string path = canonical_path(arguments.paths.at(0));
  const std::optional<Mount> mount = find_mount(path);
  if (!mount) fail(EINVAL, "no pool is mounted at {}", path);
  if (arguments.lazy || arguments.force) {
    detach(path, arguments);
    return 0;
  }
  std::optional<DaemonClient> daemon;
  try {
    daemon = DaemonClient::of_mount(*mount);
  } catch (const Error& error) {
    // umount(8) must work in any namespace.
    if (error.code() != EHOSTUNREACH || !arguments.helper) throw;
    detach(path, arguments);
    return 0;
  }
  if (!daemon) {
    detach(path, arguments);
    log_warning("the daemon of {} had stopped. The pool is as of its last commit", path);
    return 0;
  }
  // The pool may live on in a bind mount or another namespace, and then no close will commit.
  std::exception_ptr uncommitted;
  try {
    daemon->commit();
  } catch (const Error& error) {
    if (error.code() == ENXIO) {
      fail(ENXIO,
           "{}. The pool stays mounted, and stores the changes when the disks are back. To give "
           "them up, run {}",
           error.what(), arguments.helper ? "`umount -l` or `umount -f`" : "`mendfs unmount -l`");
    }
    uncommitted = std::current_exception();
  }
  const auto unmount = [&] {
    detach(path, arguments);
    if (is_still_mounted(mount->id)) fail(EALREADY, "the pool is also mounted elsewhere");
  };
  try {
    if (daemon->await_close(unmount)) return 0;
  } catch (const Error& error) {
    if (error.code() != EALREADY) throw;
  }
  if (uncommitted) std::rethrow_exception(uncommitted);
  // umount(8) must succeed on one of several bind mounts, so that is no failure for its helper.
  if (arguments.helper) return 0;
  log_error("{} is unmounted, but the pool is still mounted elsewhere, and its disks are in use",
            path);
  return 1;
}

}  // namespace mendfs
