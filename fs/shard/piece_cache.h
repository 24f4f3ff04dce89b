#pragma once

#include <atomic>
#include <chrono>
#include <list>
#include <map>
#include <memory>
#include <mutex>
#include <vector>

#include "base/mutex.h"
#include "fs/shard/budget.h"
#include "fs/shard/shard_io.h"

namespace mendfs {

// One piece on its way from its disk, or some pieces that were decoded together.
struct CachedPiece {
  Budget::Lease lease;
  std::once_flag started;
  std::shared_ptr<Fetch> fetch;
  std::vector<Slot> decoded_cells;  // Ascending. Empty if decoding failed.
  std::vector<Buffer> decoded;
  std::atomic<uint64_t> bytes_taken = 0;  // Of those, by readers.
};

// The memory of sequential reads. What was decoded or read ahead, and not used yet, is the last to
// go, and reading ahead stops before it would push such pieces out. Thread-safe.
class PieceCache {
 public:
  explicit PieceCache(Budget& budget) : budget_(budget) {}

  struct Key {
    StripeId stripe{};
    Slot cell = 0;
    uint32_t band = 0;
    auto operator<=>(const Key&) const = default;
  };
  // `again` is for a degraded stripe, whose pieces are needed once more to decode the lost ones.
  // `decoded` is for those. Each may have cost the reads of many others.
  enum class Use { now, again, later, decoded };

  // Adds an empty entry if there is none. Null if it is for later and there is no room.
  std::shared_ptr<CachedPiece> get(const Key& key, uint64_t bytes, Use use);
  [[nodiscard]] bool contains(const Key& key) const;
  // Whether so many more decoded bytes would still leave room for those of other readers.
  [[nodiscard]] bool has_room_to_decode(uint64_t bytes);
  // All of these decoded pieces have been read.
  void spend(const Key& key);
  void erase(const Key& key);
  void erase(StripeId stripe);
  // Gives up what the budget no longer allows, and all if nobody has read for a while.
  void trim();

 private:
  struct Queue;
  struct Entry {
    Key key;
    uint64_t bytes = 0;
    Queue* queue = nullptr;
    std::shared_ptr<CachedPiece> piece;
    Clock::time_point added;
  };
  struct Queue {
    std::list<Entry> entries;  // The oldest is first.
    uint64_t bytes = 0;
  };
  using Index = std::map<Key, std::list<Entry>::iterator>;
  static void move(std::list<Entry>::iterator entry, Queue& to);
  void spend_abandoned() REQUIRES(mutex_);
  Index::iterator drop(Index::iterator entry) REQUIRES(mutex_);
  // Whether a reader may yet decode from that stripe's used pieces.
  bool is_still_needed(StripeId stripe) REQUIRES(mutex_);
  void shrink_to(uint64_t bytes) REQUIRES(mutex_);

  Budget& budget_;
  mutable Mutex mutex_;
  Queue waiting_ GUARDED_BY(mutex_);
  Queue decoded_ GUARDED_BY(mutex_);
  Queue used_ GUARDED_BY(mutex_);
  Index index_ GUARDED_BY(mutex_);
  Clock::time_point last_use_ GUARDED_BY(mutex_);
  uint64_t uses_ GUARDED_BY(mutex_) = 0;
  std::map<StripeId, uint64_t> degraded_ GUARDED_BY(mutex_);  // To the number of its last use.
};

}  // namespace mendfs
