#include "tools/daemon/remount.h"

#include <sys/mount.h>
#include <unistd.h>

#include <nlohmann/json.hpp>
#include <tuple>

#include "base/error.h"
#include "fs/fuse/mount_flags.h"
#include "tools/daemon/client.h"

namespace mendfs {

void remount(const std::string& mountpoint, const MountRequest& request) {
  constexpr std::string_view kOnlyRoot = "only root can remount: unmount, then mount again";
  if (::geteuid() != 0) fail(EPERM, "{}", kOnlyRoot);
  const std::optional<Mount> mount = find_mount(mountpoint);
  if (!mount) fail(EINVAL, "no pool is mounted at {}", mountpoint);
  const auto daemon = DaemonClient::of_pool({mountpoint});
  if (!daemon) fail(EINVAL, "{} has just been unmounted", mountpoint);
  const unsigned long flags = mount_flags(kernel_words(request, mount->options));
  const bool read_only = (flags & MS_RDONLY) != 0;
  if (!read_only && (mount_flags(mount->options) & MS_RDONLY) != 0) {
    const std::string refusal = daemon->call({{"verb", "unlock"}}).value("error", "");
    if (!refusal.empty()) fail(EROFS, "{} stays read-only: {}", mountpoint, refusal);
  }
  if (::mount(nullptr, mountpoint.c_str(), nullptr, MS_REMOUNT | flags, nullptr) != 0) {
    if (errno == EPERM) fail(EPERM, "{}", kOnlyRoot);
    if (errno == EBUSY) {
      fail(EBUSY, "{0} is busy: `fuser -vm {0}` shows who has files open", mountpoint);
    }
    fail_errno("cannot remount " + mountpoint);
  }
  std::ignore = daemon->call({{"verb", "remounted"}, {"flags", flags}});
  // Only now can nothing more arrive.
  if (read_only) daemon->commit();
}

}  // namespace mendfs
