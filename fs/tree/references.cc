#include "fs/tree/references.h"

#include <algorithm>
#include <utility>

namespace mendfs {

void References::add(InodeId id) {
  const MutexLock lock(mutex_);
  ++pages_[raw(id) / kPageIds][raw(id) % kPageIds];
}

bool References::drop(InodeId id, uint64_t count) {
  const MutexLock lock(mutex_);
  const auto page = pages_.find(raw(id) / kPageIds);
  if (page == pages_.end()) return true;
  uint64_t& left = page->second[raw(id) % kPageIds];
  left -= std::min(left, count);
  if (left > 0) return false;
  if (page->second == Page{}) pages_.erase(page);
  return true;
}

bool References::held(InodeId id) const {
  const MutexLock lock(mutex_);
  const auto page = pages_.find(raw(id) / kPageIds);
  return page != pages_.end() && page->second[raw(id) % kPageIds] > 0;
}

void References::move_to(References& other) {
  MutexLock lock(mutex_);
  auto pages = std::exchange(pages_, {});
  lock.unlock();
  const MutexLock other_lock(other.mutex_);
  other.pages_ = std::move(pages);
}

std::vector<InodeId> References::list() const {
  const MutexLock lock(mutex_);
  std::vector<InodeId> ids;
  for (const auto& [number, page] : pages_) {
    for (uint64_t index = 0; index < kPageIds; ++index) {
      if (page[index] > 0) ids.push_back(InodeId{number * kPageIds + index});
    }
  }
  return ids;
}

}  // namespace mendfs
