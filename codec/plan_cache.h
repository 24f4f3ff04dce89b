#pragma once

#include <compare>
#include <list>
#include <map>
#include <memory>
#include <optional>
#include <vector>

#include "base/mutex.h"
#include "codec/code.h"

namespace mendfs {

// Keeps the plans that were used last, within a bound on their memory. Thread-safe.
class PlanCache {
 public:
  struct Key {
    ShardSet lost = 0;
    std::vector<Slot> wanted;
    Planning planning = Planning::plain;
    auto operator<=>(const Key&) const = default;
  };
  using Value = std::shared_ptr<const Plan>;  // Null is an answer too.

  explicit PlanCache(size_t max_bytes) : max_bytes_(max_bytes) {}

  std::optional<Value> find(const Key& key);
  void insert(const Key& key, const Value& plan);

 private:
  struct Entry {
    Key key;
    Value plan;
    size_t bytes;
  };

  const size_t max_bytes_;
  Mutex mutex_;
  size_t bytes_ GUARDED_BY(mutex_) = 0;
  std::list<Entry> newest_first_ GUARDED_BY(mutex_);
  std::map<Key, std::list<Entry>::iterator> index_ GUARDED_BY(mutex_);
};

}  // namespace mendfs
