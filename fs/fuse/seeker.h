#pragma once

#include "base/mutex.h"
#include "fs/fuse/libfuse.h"
#include "fs/tree/tree.h"

namespace mendfs {

// Answers SEEK_DATA and SEEK_HOLE. The kernel asks without writing the dirty pages of a shared
// mapping, so a hole is reported only after the kernel was made to write that range. Thread-safe.
class Seeker {
 public:
  // Linux 6.16. Older kernels do not wait for a page that is already on its way to the daemon.
  static constexpr unsigned kLeastProtocol = 44;

  uint64_t seek(fuse_session* session, const Tree& tree, InodeId id, off_t offset, int whence);
  // Has the kernel write the range, which with no length is the whole file. False if it cannot now.
  bool flush(fuse_session* session, InodeId id, FileRange range);
  // Files have no holes from now on. Writes must be served until it returns.
  void close();

 private:
  std::optional<FileRange> next_data(fuse_session* session, const Tree& tree, InodeId id,
                                     uint64_t offset);

  Mutex mutex_;
  Condition changed_;
  int flushing_ GUARDED_BY(mutex_) = 0;
  bool closed_ GUARDED_BY(mutex_) = false;
};

}  // namespace mendfs
