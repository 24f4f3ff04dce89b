#include "fs/shard/piece_cache.h"

#include <algorithm>
#include <utility>

namespace mendfs {
namespace {

using namespace std::chrono_literals;

// Small files share pieces, so those are kept for a while after their first use.
constexpr uint64_t kUsedBytes = 48 * kMiB;
constexpr uint64_t kRecentUses = 64;
// A piece that has waited this long was read ahead for a reader that went elsewhere.
constexpr auto kAbandoned = 10s;
constexpr auto kForgotten = 60s;

}  // namespace

std::shared_ptr<CachedPiece> PieceCache::get(const Key& key, uint64_t bytes, Use use) {
  const MutexLock lock(mutex_);
  const Clock::time_point now = last_use_ = Clock::now();
  if (use != Use::later) ++uses_;
  if (use == Use::again) degraded_[key.stripe] = uses_;
  if (const auto found = index_.find(key); found != index_.end()) {
    Entry& entry = *found->second;
    if (use != Use::later || entry.used) {
      Queue& from = std::exchange(entry.used, true) ? used_ : waiting_;
      used_.entries.splice(used_.entries.end(), from.entries, found->second);
      from.bytes -= entry.bytes;
      used_.bytes += entry.bytes;
    }
    return entry.piece;
  }

  const uint64_t allowance = budget_.allowance(Budget::Use::reading);
  while (use == Use::later && waiting_.bytes + bytes > allowance / 8 * 7) {
    if (waiting_.entries.empty() || now - waiting_.entries.front().added < kAbandoned) {
      return nullptr;
    }
    drop(index_.find(waiting_.entries.front().key));
  }
  while (used_.bytes > kUsedBytes && !is_still_needed(used_.entries.front().key.stripe)) {
    drop(index_.find(used_.entries.front().key));
  }
  shrink_to(allowance - std::min(allowance, bytes));
  auto piece = std::make_shared<CachedPiece>();
  piece->lease = budget_.take(Budget::Use::reading, bytes);
  std::list<Entry> added{{key, bytes, use != Use::later, piece, now}};
  index_[key] = added.begin();
  Queue& queue = use == Use::later ? waiting_ : used_;
  queue.entries.splice(queue.entries.end(), added);
  queue.bytes += bytes;
  return piece;
}

bool PieceCache::is_still_needed(StripeId stripe) {
  const auto found = degraded_.find(stripe);
  if (found == degraded_.end()) return false;
  if (found->second + kRecentUses > uses_) return true;
  for (auto next = index_.lower_bound({stripe});
       next != index_.end() && next->first.stripe == stripe; ++next) {
    if (!next->second->used) return true;
  }
  degraded_.erase(found);
  return false;
}

bool PieceCache::contains(const Key& key) const {
  const MutexLock lock(mutex_);
  return index_.contains(key);
}

// Of what was read ahead, the last is needed last. Readers keep room for the pieces in their hands.
void PieceCache::shrink_to(uint64_t bytes) {
  while (waiting_.bytes + used_.bytes > bytes) {
    const bool used = waiting_.entries.empty() || used_.bytes > bytes / 8;
    drop(index_.find(used ? used_.entries.front().key : waiting_.entries.back().key));
  }
}

void PieceCache::trim() {
  const MutexLock lock(mutex_);
  shrink_to(Clock::now() > last_use_ + kForgotten ? 0 : budget_.allowance(Budget::Use::reading));
}

PieceCache::Index::iterator PieceCache::drop(Index::iterator entry) {
  Queue& queue = entry->second->used ? used_ : waiting_;
  queue.bytes -= entry->second->bytes;
  queue.entries.erase(entry->second);
  const StripeId stripe = entry->first.stripe;
  const auto next = index_.erase(entry);
  const auto other = index_.lower_bound({stripe});
  if (other == index_.end() || other->first.stripe != stripe) degraded_.erase(stripe);
  return next;
}

void PieceCache::erase(const Key& key) {
  const MutexLock lock(mutex_);
  if (const auto found = index_.find(key); found != index_.end()) drop(found);
}

void PieceCache::erase(StripeId stripe) {
  const MutexLock lock(mutex_);
  auto next = index_.lower_bound({stripe});
  while (next != index_.end() && next->first.stripe == stripe) next = drop(next);
}

}  // namespace mendfs
