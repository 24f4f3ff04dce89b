#pragma once

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "fs/control/service.h"
#include "fs/control/socket.h"
#include "tools/daemon/mount_table.h"

namespace mendfs {

// A connection to the daemon of a mounted pool.
class DaemonClient {
 public:
  // Empty if that mount's daemon has died. Throws EHOSTUNREACH if it lives, but out of reach.
  static std::optional<DaemonClient> of_mount(const Mount& mount);
  // POOL of the command line: a mount point or members. Empty if the pool is not mounted. If it has
  // just been unmounted, this waits until its daemon has freed the disks.
  static std::optional<DaemonClient> of_pool(const std::vector<std::string>& paths);

  [[nodiscard]] const std::string& mountpoint() const { return mountpoint_; }
  [[nodiscard]] const std::string& mount_id() const { return mount_id_; }
  // False after a lazy unmount, or if only a bind mount is left.
  [[nodiscard]] bool at_mountpoint() const;
  [[nodiscard]] const std::vector<std::string>& members() const { return members_; }

  // As serve(). When `progress` returns false, throws EINTR, and the daemon carries on alone.
  // `take_pipe` gets the stream of a send or a receive.
  [[nodiscard]] Json call(const Json& request, const ProgressCallback& progress = {},
                          const std::function<void(Descriptor)>& take_pipe = {}) const;

  // Returns once all that the daemon has accepted is durable, or throws: ENXIO if too many disks
  // stayed away until the timeout. The changes then still wait for them.
  void commit() const;

  // Runs `unmount` once the daemon is sure to report back, then waits until the disks are free.
  // False if the daemon goes on serving, as for a bind mount. Throws if the last commit failed.
  [[nodiscard]] bool await_close(const std::function<void()>& unmount) const;

 private:
  explicit DaemonClient(ControlSocket socket);
  static std::optional<DaemonClient> of_member(const std::string& path);

  void refuse_needless_key() const;

  ControlSocket socket_;
  std::string mountpoint_;
  std::string mount_id_;
  std::vector<std::string> members_;
  bool encrypted_ = false;
  bool leaving_ = false;
};

}  // namespace mendfs
