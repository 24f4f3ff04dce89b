#pragma once

#include "fs/log/janitor.h"
#include "fs/log/ledger.h"
#include "fs/log/placement.h"
#include "fs/log/unsealed.h"
#include "fs/shard/budget.h"
#include "fs/shard/health.h"
#include "fs/shard/reader.h"
#include "fs/shard/shard_io.h"

namespace mendfs {

// More stripes than one run could have opened after its last commit.
constexpr uint64_t kIdsSkippedAfterCrash = 1 << 20;

// The store's one record of its own.
struct StoreRecord {
  CodeId code{};
  uint64_t shard_bytes = 0;
  uint64_t next_id = 1;
  bool clean = true;  // No writer has had the pool since it was last closed.

  // No stripe from this one on can have been written while this record was the last.
  [[nodiscard]] StripeId horizon() const {
    return StripeId{next_id + (clean ? 0 : kIdsSkippedAfterCrash)};
  }

  static StoreRecord load(const View& view);
  void save(Txn& txn) const;
};

// What sealing, committing and mending share.
struct StoreCore {
  StoreCore(Members& pool_members, MetaStore& pool_meta, const View& view);
  void set_record(Txn& txn, const StoreRecord& changed);
  // For new stripes.
  [[nodiscard]] Fill fill() const;

  Members& members;
  MetaStore& meta;
  Budget budget;
  // Both guarded by the metadata lock.
  StoreRecord record;
  bool unannounced_shards = false;  // Some were sealed that no commit names yet.
  CodeBook codes;
  Ledger ledger;
  Health health;
  ShardIo io;
  Reader reader;
  Janitor janitor;
  PlacementCache placements;
  UnsealedStripes unsealed;
};

// Encodes closed stripes, makes their shards durable side by side, and enters them in the stripe
// table. Drops the dead ones instead. Throws if one stays unsealed, since too few shards could be
// written.
void seal(StoreCore& core, const UnsealedList& stripes);
// Does the arithmetic of seal() beforehand, or only the part that takes no memory.
void encode_ahead(StoreCore& core, Unsealed& stripe, bool with_parity);

std::optional<StripeLayout> find_layout(StoreCore& core, StripeId id);
// Waits for that much of the budget.
Budget::Lease lease_for_job(StoreCore& core, uint64_t bytes);

// See Mender::draft, Mender::publish and Mender::verify.
Draft draft_shards(StoreCore& core, StripeId id, const std::vector<ShardMove>& moves,
                   const std::function<void()>& queued);
std::vector<RestoreResult> publish_drafts(StoreCore& core, const std::vector<Draft>& drafts);
StripeReport verify_stripe(StoreCore& core, StripeId id, bool record);

}  // namespace mendfs
