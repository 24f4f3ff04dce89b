#pragma once

#include <atomic>
#include <cerrno>
#include <functional>

#include "base/error.h"
#include "base/mutex.h"
#include "fs/log/committer.h"
#include "fs/log/core.h"

namespace mendfs {

// What a Store shares with its log, its table and its mender.
struct StoreState : StoreCore {
  StoreState(Members& pool_members, MetaStore& pool_meta, StoreOptions store_options)
      : StoreCore(pool_members, pool_meta, View(pool_meta)),
        options(store_options),
        crashed(!record.clean) {}

  void expect_writing() const {
    if (!writing) fail(EROFS, "the pool is read-only");
  }

  std::atomic<uint64_t>& appended(Purpose purpose) {
    return purpose == Purpose::maintenance ? maintenance_bytes : user_bytes;
  }

  StoreOptions options;
  std::atomic<uint64_t> user_bytes = 0;
  std::atomic<uint64_t> maintenance_bytes = 0;
  std::atomic<uint64_t> reserved_bytes = 0;
  std::atomic<uint64_t> releases = 0;
  std::atomic<bool> crashed;
  std::atomic<bool> writing = false;
  SharedMutex freeing;
  Mutex mutex;
  std::function<bool()> reclaimer GUARDED_BY(mutex);
  Lanes lanes;
  Committer committer{*this};
};

}  // namespace mendfs
