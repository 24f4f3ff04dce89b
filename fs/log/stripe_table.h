#pragma once

#include <map>
#include <memory>
#include <optional>
#include <set>
#include <vector>

#include "fs/meta/meta_store.h"
#include "fs/shard/stripe.h"

namespace mendfs {

struct StoreState;

// The state of all sealed stripes, from counters: it scans nothing.
struct Census {
  uint64_t stripes = 0;
  uint64_t degraded_stripes = 0;    // With a shard that is missing or on an offline disk.
  uint64_t lost_stripes = 0;        // With more such shards than their code tolerates.
  uint64_t other_code_stripes = 0;  // Not in the pool's present code.
  // Further losses that the weakest stripe survives, and that a new stripe would. May be negative.
  int can_lose = 0;
  int most_tolerated = 0;  // By any code in use: the metadata needs one replica more.
  std::map<DiskId, uint64_t> shard_bytes;
};

struct StripeUse {
  Stripe stripe;
  uint64_t live_bytes = 0;  // The sum of the extents. Bytes that extents share count for each.
};

// The sealed stripes to which something has happened, or would have but for a rollback.
struct StripeNews {
  std::set<StripeId> sealed;
  std::set<StripeId> released;  // They have lost live bytes, and may be gone.
  bool incomplete = false;      // There was too much to keep.
};

// Which stripes there are, in which codes and on which disks. It changes nothing.
// Thread-safe. A method that takes no View or Txn must be called without one.
class StripeTable {
 public:
  explicit StripeTable(StoreState& state) : state_(state) {}

  [[nodiscard]] std::shared_ptr<const Code> code(CodeId id) const;
  [[nodiscard]] CodeId current_code() const;
  // The latest id of that code.
  [[nodiscard]] std::optional<CodeId> find_code(const Code& code) const;

  [[nodiscard]] Census census() const;
  // Sealed stripes in ascending order of id, starting above `after`.
  [[nodiscard]] std::vector<StripeUse> stripes(StripeId after, size_t limit) const;
  [[nodiscard]] std::optional<StripeUse> stripe(const View& view, StripeId id) const;
  // Since the last call. For one listener.
  [[nodiscard]] StripeNews take_news() const;
  // The user bytes that a sealed or unsealed stripe holds, and those retained. For fsck.
  [[nodiscard]] std::optional<uint32_t> stripe_length(const View& view, StripeId id) const;
  [[nodiscard]] uint64_t live_bytes(const View& view, StripeId id) const;
  // The shards that are marked missing or are on offline disks.
  [[nodiscard]] ShardSet unreachable(const Stripe& stripe) const;
  // The bytes of one of a stripe's shards.
  [[nodiscard]] uint64_t shard_file_bytes(const Stripe& stripe) const;

 private:
  StoreState& state_;
};

}  // namespace mendfs
