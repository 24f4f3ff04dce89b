#include "fs/fuse/reconnects.h"

#include <cstdint>
#include <string>

#include "fs/tree/history/catalog.h"

namespace mendfs {
namespace {

// No other listing passes it, so the kernel's cache of one that did is never completed.
constexpr uint64_t kAfterSnapshots = INT64_MAX - 1;

void drop_root_listing(fuse_session* session) {
  fuse_lowlevel_notify_inval_inode(session, raw(kRootInode), 0, 0);
}

}  // namespace

void Reconnects::expect(fuse_session* session, pid_t thread) {
  drop_root_listing(session);
  const MutexLock lock(mutex_);
  threads_.insert(thread);
}

std::vector<ListedEntry> Reconnects::list_root(fuse_session* session, const Tree& tree,
                                               pid_t thread, uint64_t cookie, size_t limit,
                                               Detail detail) {
  if (cookie == kAfterSnapshots) {
    drop_root_listing(session);
    return tree.list(kRootInode, 0, limit, detail);
  }
  MutexLock lock(mutex_);
  const bool expected = cookie == 0 && !threads_.extract(thread).empty();
  lock.unlock();
  if (const auto found = expected ? tree.lookup(kRootInode, kSnapshotsName) : std::nullopt;
      found && found->id == kSnapshotsInode) {
    return {{std::string(kSnapshotsName), kAfterSnapshots, *found}};
  }
  return tree.list(kRootInode, cookie, limit, detail);
}

}  // namespace mendfs
