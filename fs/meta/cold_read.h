#pragma once

#include <functional>

// How a read of the metadata that has to wait for a disk lets go of the metadata lock. RocksDB is
// between the View that holds the lock and the file that waits, so they meet in a thread's
// variable.

namespace mendfs {

class ReplicaFiles;

// Thrown once the blocks are in the cache. It is no std::exception, so only restartable() sees it.
struct ColdRead {};

class ColdReadScope {
 public:
  // While it lives, a read of those files in this thread may call `unlock`. Then `relock` follows.
  ColdReadScope(const ReplicaFiles* files, std::function<void()> unlock,
                std::function<void()> relock);
  ColdReadScope(const ColdReadScope&) = delete;
  ColdReadScope& operator=(const ColdReadScope&) = delete;
  ~ColdReadScope();

  [[nodiscard]] static bool may_unlock(const ReplicaFiles& files);
  static void unlock();
  // Call as soon as RocksDB has returned. Throws ColdRead if the lock was let go.
  static void check();

 private:
  const ReplicaFiles* files_;
  std::function<void()> unlock_;
  std::function<void()> relock_;
  ColdReadScope* outer_;
  bool unlocked_ = false;
};

}  // namespace mendfs
