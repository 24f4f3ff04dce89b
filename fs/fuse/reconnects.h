#pragma once

#include <sys/types.h>

#include <set>
#include <vector>

#include "base/mutex.h"
#include "fs/fuse/libfuse.h"
#include "fs/tree/tree.h"

namespace mendfs {

// To open an NFS handle of a directory that it has forgotten, the kernel asks for the parent of
// each directory above, and then searches that parent's listing. So it must find /.snapshots in the
// root, which no other listing shows. Thread-safe.
class Reconnects {
 public:
  // The thread has asked for the parent of /.snapshots.
  void expect(fuse_session* session, pid_t thread);
  // As Tree::list of the root.
  std::vector<ListedEntry> list_root(fuse_session* session, const Tree& tree, pid_t thread,
                                     uint64_t cookie, size_t limit, Detail detail);

 private:
  Mutex mutex_;
  std::multiset<pid_t> threads_ GUARDED_BY(mutex_);
};

}  // namespace mendfs
