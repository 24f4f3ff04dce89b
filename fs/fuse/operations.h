#pragma once

#include <atomic>

#include "fs/fuse/libfuse.h"
#include "fs/fuse/reconnects.h"
#include "fs/fuse/rollback.h"
#include "fs/fuse/seeker.h"
#include "fs/fuse/session.h"

namespace mendfs {

// What the request handlers work with: libfuse's user data.
struct Served {
  Served(Tree& tree_in, SessionOptions options_in)
      : tree(&tree_in), options(std::move(options_in)) {}

  Tree* tree;  // Changes only while no request is served.
  const SessionOptions options;
  std::atomic<bool> read_only = options.read_only;
  Seeker seeker;
  Rollbacks rollbacks;
  Reconnects reconnects;
  fuse_session* session = nullptr;  // Set before the first request.
  // Set by the first request, which is the only one at its time.
  std::atomic<unsigned> kernel_capabilities = 0;
  std::atomic<unsigned> kernel_protocol = 0;
  // They show when the kernel has handed over the dirty pages of shared mappings.
  std::atomic<uint64_t> writes_begun = 0;
  std::atomic<uint64_t> writes_ended = 0;
  std::atomic<uint64_t> mapped_writes_begun = 0;
  std::atomic<uint64_t> mapped_writes_ended = 0;
  std::atomic<Clock::time_point> quiet_on_space_until{};
};

inline Served& served(fuse_req_t request) {
  return *static_cast<Served*>(fuse_req_userdata(request));
}

// For a change of attributes that the kernel does not expect of this request.
inline void forget_attributes(fuse_req_t request, InodeId id) {
  fuse_lowlevel_notify_inval_inode(served(request).session, raw(id), -1, 0);
}

const fuse_lowlevel_ops& operations();

}  // namespace mendfs
