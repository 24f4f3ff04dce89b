#pragma once

#include <list>
#include <memory>
#include <vector>

#include "base/mutex.h"
#include "fs/shard/layout.h"

namespace mendfs {

// How a sequential reader gets the cells of lost shards. All its plans are parts of one that yields
// every lost data cell, so a whole stripe costs no more reads than that one. Thread-safe.
class StreamPlans {
 public:
  // Yields this data cell, and others that the same reads determine. Null if too much is lost.
  std::shared_ptr<const Plan> plan_for(const Scheme& scheme, ShardSet lost, Slot cell);

 private:
  struct Part {
    std::vector<Slot> cells;           // Ascending.
    std::shared_ptr<const Plan> plan;  // Made when first needed.
  };
  struct Loss {
    CodeId code{};
    ShardSet lost = 0;
    std::shared_ptr<const Plan> whole;
    std::vector<Part> parts;
  };
  static Loss divide(const Scheme& scheme, ShardSet lost);

  Mutex mutex_;
  std::list<Loss> recent_ GUARDED_BY(mutex_);  // The most recent is first.
};

}  // namespace mendfs
