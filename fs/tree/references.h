#pragma once

#include <array>
#include <cstdint>
#include <unordered_map>
#include <vector>

#include "base/ids.h"
#include "base/mutex.h"

namespace mendfs {

// Counts the references to each inode. Thread-safe. The kernel holds one to every inode that it
// caches, so neighbouring ids share a page, at about ten bytes each.
class References {
 public:
  void add(InodeId id);
  // True if none is left.
  bool drop(InodeId id, uint64_t count);
  [[nodiscard]] bool held(InodeId id) const;
  [[nodiscard]] std::vector<InodeId> list() const;
  // Replaces those of `other`, and leaves none here.
  void move_to(References& other);

 private:
  static constexpr uint64_t kPageIds = 16;
  using Page = std::array<uint64_t, kPageIds>;

  mutable Mutex mutex_;
  std::unordered_map<uint64_t, Page> pages_ GUARDED_BY(mutex_);
};

}  // namespace mendfs
