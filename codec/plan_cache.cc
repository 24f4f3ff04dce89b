#include "codec/plan_cache.h"

namespace mendfs {
namespace {

// Generous: most of a term's share is ISA-L's table for it.
size_t memory_of(const PlanCache::Key& key, const PlanCache::Value& plan) {
  size_t bytes = 512 + 3 * sizeof(Slot) * key.wanted.size();
  if (!plan) return bytes;
  for (const Step& step : plan->steps()) bytes += 128 + 64 * step.terms.size();
  return bytes;
}

}  // namespace

std::optional<PlanCache::Value> PlanCache::find(const Key& key) {
  const MutexLock lock(mutex_);
  const auto found = index_.find(key);
  if (found == index_.end()) return std::nullopt;
  newest_first_.splice(newest_first_.begin(), newest_first_, found->second);
  return found->second->plan;
}

void PlanCache::insert(const Key& key, const Value& plan) {
  const size_t bytes = memory_of(key, plan);
  const MutexLock lock(mutex_);
  if (index_.contains(key)) return;
  newest_first_.push_front({key, plan, bytes});
  index_.emplace(key, newest_first_.begin());
  bytes_ += bytes;
  while (bytes_ > max_bytes_ && newest_first_.size() > 1) {
    bytes_ -= newest_first_.back().bytes;
    index_.erase(newest_first_.back().key);
    newest_first_.pop_back();
  }
}

}  // namespace mendfs
