#pragma once

#include "base/error.h"
#include "fs/meta/meta_store.h"

namespace mendfs {

// Lets one request outlast the loss of too many disks at once, as when their enclosure is reset. It
// waits no longer than the disks' deadline, counted from its own start and from the last loss.
class OutageWait {
 public:
  // With `probing` it looks for the disks itself, since nobody else does.
  explicit OutageWait(MetaStore& meta, bool probing = false);

  // Runs `request`, and again each time that it has failed and the disks have changed since.
  template <typename Request>
  auto run(const Request& request) {
    for (;;) {
      try {
        return request();
      } catch (const Error& error) {
        if (!await_change(error)) throw;
      }
    }
  }

 private:
  bool await_change(const Error& error);

  MetaStore& meta_;
  bool probing_;
  Clock::time_point start_;
  uint64_t tried_generation_ = 0;
};

}  // namespace mendfs
