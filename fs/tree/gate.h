#pragma once

#include <atomic>
#include <cerrno>
#include <mutex>
#include <shared_mutex>

#include "base/error.h"
#include "base/mutex.h"

namespace mendfs {

// Keeps the calls that change the live tree apart from a rollback. Thread-safe.
class Gate {
 public:
  using Pass = std::shared_lock<SharedMutex>;

  // Waits for a rollback, and throws EROFS if that was broken off.
  [[nodiscard]] Pass enter() {
    auto pass = enter_even_if_frozen();
    check();
    return pass;
  }
  [[nodiscard]] Pass enter_even_if_frozen() {
    const MutexLock queue(queue_);
    return std::shared_lock(inside_);
  }
  // Waits for those who are inside. Later ones cannot overtake it.
  [[nodiscard]] std::unique_lock<SharedMutex> shut() {
    const MutexLock queue(queue_);
    std::unique_lock alone(inside_);
    check();
    return alone;
  }

  void freeze(bool frozen) { frozen_ = frozen; }
  [[nodiscard]] bool is_frozen() const { return frozen_; }

 private:
  void check() const {
    if (frozen_) fail(EROFS, "a rollback is unfinished, so the files are read-only");
  }

  Mutex queue_;
  SharedMutex inside_;
  std::atomic<bool> frozen_ = false;
};

}  // namespace mendfs
