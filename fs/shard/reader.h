#pragma once

#include <span>

#include "fs/shard/piece_cache.h"
#include "fs/shard/shard_io.h"
#include "fs/shard/stream_plans.h"

namespace mendfs {

// Verified reads of sealed stripes, healthy or degraded. Thread-safe.
class Reader {
 public:
  Reader(ShardIo& io, Budget& budget) : io_(io), budget_(budget), cache_(budget) {}

  void read(const StripeLayout& layout, uint32_t offset, MutableBytes into, Access access);
  struct Range {
    const StripeLayout* layout = nullptr;
    uint32_t offset = 0;
    uint32_t length = 0;
  };
  // Loads as many of the first ranges as there is memory for, in the order of the disks.
  void prefetch(std::span<const Range> ranges, Access access);
  // Drops what is cached and open of a stripe.
  void forget(StripeId stripe);
  // Gives back the memory that others need.
  void trim() { cache_.trim(); }

 private:
  struct Request;
  // Null where decoding a whole piece would take too much memory.
  std::shared_ptr<const Plan> stream_plan(const Request& request);
  void start(const Request& request, Slot cell, CachedPiece& entry);
  std::shared_ptr<CachedPiece> load(const Request& request, Slot cell);
  bool read_cached(const Request& request, Span bytes, uint8_t* into);
  bool read_decoded(const Request& request, Span bytes, uint8_t* into);
  void decode(const Request& request, const Plan& plan, CachedPiece& result);
  void read_blocks(const Request& request, Span bytes, uint8_t* into);

  ShardIo& io_;
  Budget& budget_;
  PieceCache cache_;
  StreamPlans plans_;
};

}  // namespace mendfs
