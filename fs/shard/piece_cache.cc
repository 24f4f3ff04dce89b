#include "fs/shard/piece_cache.h"

#include <algorithm>
#include <utility>

namespace mendfs {
namespace {

using namespace std::chrono_literals;

// Small files share pieces, so those are kept for a while after their first use.
constexpr uint64_t kUsedBytes = 48 * kMiB;
constexpr uint64_t kRecentUses = 64;
// The readers of a stripe have left it if the others have used so many pieces meanwhile.
constexpr uint64_t kUsesUntilLeft = 2048;
// A piece that has waited this long was read ahead for a reader that went elsewhere.
constexpr auto kAbandoned = 10s;
constexpr auto kForgotten = 60s;

}  // namespace

std::shared_ptr<CachedPiece> PieceCache::get(const Key& key, uint64_t bytes, Use use) {
  const MutexLock lock(mutex_);
  const Clock::time_point now = last_use_ = Clock::now();
  if (use != Use::later) ++uses_;
  if (use == Use::again || use == Use::decoded) degraded_[key.stripe] = uses_;
  if (const auto found = index_.find(key); found != index_.end()) {
    Queue& queue = *found->second->queue;
    if (use != Use::later || &queue == &used_)
      move(found->second, &queue == &decoded_ ? queue : used_);
    return found->second->piece;
  }

  spend_abandoned();
  const uint64_t allowance = budget_.allowance(Budget::Use::reading);
  while (use == Use::later && waiting_.bytes + decoded_.bytes + bytes > allowance / 8 * 7) {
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
  Queue& queue = use == Use::later ? waiting_ : use == Use::decoded ? decoded_ : used_;
  std::list<Entry> added{{key, bytes, &queue, piece, now}};
  index_[key] = added.begin();
  queue.entries.splice(queue.entries.end(), added);
  queue.bytes += bytes;
  return piece;
}

void PieceCache::move(std::list<Entry>::iterator entry, Queue& to) {
  Queue& from = *std::exchange(entry->queue, &to);
  to.entries.splice(to.entries.end(), from.entries, entry);
  from.bytes -= entry->bytes;
  to.bytes += entry->bytes;
}

void PieceCache::spend_abandoned() {
  while (!decoded_.entries.empty() &&
         degraded_[decoded_.entries.front().key.stripe] + kUsesUntilLeft < uses_) {
    move(decoded_.entries.begin(), used_);
  }
}

bool PieceCache::has_room_to_decode(uint64_t bytes) {
  const MutexLock lock(mutex_);
  spend_abandoned();
  return decoded_.bytes + bytes <= budget_.allowance(Budget::Use::reading) / 8 * 3;
}

void PieceCache::spend(const Key& key) {
  const MutexLock lock(mutex_);
  if (const auto found = index_.find(key); found != index_.end()) move(found->second, used_);
}

bool PieceCache::is_still_needed(StripeId stripe) {
  const auto found = degraded_.find(stripe);
  if (found == degraded_.end()) return false;
  if (found->second + kRecentUses > uses_) return true;
  for (auto next = index_.lower_bound({stripe});
       next != index_.end() && next->first.stripe == stripe; ++next) {
    if (next->second->queue == &waiting_) return true;
  }
  return false;
}

bool PieceCache::contains(const Key& key) const {
  const MutexLock lock(mutex_);
  return index_.contains(key);
}

// Of what was read ahead, the last is needed last. Readers keep room for the pieces in their hands.
void PieceCache::shrink_to(uint64_t bytes) {
  while (waiting_.bytes + decoded_.bytes + used_.bytes > bytes) {
    const Entry& victim = used_.bytes > bytes / 8          ? used_.entries.front()
                          : decoded_.bytes > bytes / 4 * 3 ? decoded_.entries.front()
                                                           : waiting_.entries.back();
    drop(index_.find(victim.key));
  }
}

void PieceCache::trim() {
  const MutexLock lock(mutex_);
  shrink_to(Clock::now() > last_use_ + kForgotten ? 0 : budget_.allowance(Budget::Use::reading));
}

PieceCache::Index::iterator PieceCache::drop(Index::iterator entry) {
  Queue& queue = *entry->second->queue;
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
