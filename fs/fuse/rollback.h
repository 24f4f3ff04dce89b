#pragma once

#include <atomic>
#include <map>
#include <optional>
#include <set>
#include <string>

#include "base/mutex.h"
#include "fs/fuse/libfuse.h"
#include "fs/tree/history/catalog.h"

namespace mendfs {

// A rollback is the one change of live files that does not come through the kernel. This brings the
// kernel's caches up to date, and makes up for the two things that it cannot be told. Thread-safe.
class Rollbacks {
 public:
  // As Snapshots::rollback. The kernel waits for locks that requests hold, so those must be served
  // meanwhile, by other threads.
  Snapshot run(fuse_session* session, Tree& tree, const std::string& name,
               const std::string& name_of_present);

  // The kernel never revives a removed directory that is still somebody's working directory. Under
  // another generation, it takes it for a new one.
  [[nodiscard]] uint32_t generation(const Attributes& inode);

  // The kernel places an append by the size that it has cached, without asking again. Returns
  // whether the bytes went elsewhere, so that its pages are wrong.
  bool append(Tree& tree, InodeId id, uint64_t offset, Bytes data);

 private:
  void note_inodes(Tree& tree, const Snapshot& target, const Snapshot& before);

  Mutex queue_;  // Without it, appends that overlap could keep a rollback out for ever.
  SharedMutex appending_;
  std::atomic<bool> any_ = false;
  Mutex mutex_;
  std::map<InodeId, uint32_t> revivals_ GUARDED_BY(mutex_);
  std::set<InodeId> resized_ GUARDED_BY(mutex_);  // Until the kernel shows that it knows.
};

}  // namespace mendfs
