#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "fs/fuse/kernel_clock.h"
#include "fs/tree/history/catalog.h"
#include "fs/tree/references.h"
#include "fs/tree/tree.h"

namespace mendfs {

// The MS_ flags of a mount. The kernel does not tell of a remount, so its caller must.
using MountFlags = std::atomic<unsigned long>;

struct SessionOptions {
  std::string mountpoint;
  std::string source = "mendfs";  // The first column of /proc/mounts.
  bool read_only = false;
  bool sync_names = false;  // Commits after each change to a directory.
  bool syncfs = false;      // Makes the type fuseblk.mendfs, not fuse.mendfs, or warns why not.
  // Words of -o for the kernel: allow_other, nosuid, noatime, context=...
  std::vector<std::string> mount_options;
  std::shared_ptr<const MountFlags> flags = std::make_shared<MountFlags>();  // For access times.
  // Called when the mount has gone. The last requests may yet take long, as a large delete does.
  std::function<void()> on_unmount;
  // Answers getxattr on the root before the tree does, or returns nothing. Such names are not
  // listed. The kernel asks for no permission on a name that starts with "system.".
  std::function<std::optional<std::string>(std::string_view name)> root_xattr;
};

// The options of a Tree that a Session serves.
inline TreeOptions mounted_tree_options() {
  return {.clock = kernel_clock, .references = std::make_shared<References>()};
}

// A tree mounted through FUSE, for root or an ordinary user. It handles no signal, and
// its threads inherit the caller's signal mask. It never commits but for fsync: close the Store
// after it.
class Session {
 public:
  // Returns once the mount answers requests, which threads of its own serve.
  Session(Tree& tree, SessionOptions options);
  // Stops and waits.
  ~Session();

  // Serves no request while `change` runs, and then the Tree that it returns. That must have the
  // same files and references.
  void change_tree(const std::function<Tree&()>& change);
  // Ends SessionOptions::read_only, ahead of a remount.
  void allow_writes();

  // Waits for the pages of shared mappings that are on their way, but not for long.
  void await_mapped_writes();
  // As Snapshots::rollback, and the kernel shows the result once this returns.
  Snapshot roll_back(const std::string& name, const std::string& name_of_present);

  // Returns once the filesystem is unmounted, by anyone, and the last request is done.
  void wait();
  // Has the kernel write out its mapped pages, and unmounts, even if the mount is busy. For any
  // thread, at any time and more than once, but not for a signal handler: use sigwait.
  void stop();

 private:
  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace mendfs
