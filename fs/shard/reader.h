#pragma once

#include <functional>
#include <span>

#include "fs/shard/column.h"
#include "fs/shard/piece_cache.h"
#include "fs/shard/shard_io.h"
#include "fs/shard/stream_plans.h"

namespace mendfs {

// Verified reads of sealed stripes, healthy or degraded. Thread-safe.
class Reader {
 public:
  Reader(ShardIo& io, Budget& budget) : io_(io), cache_(budget), decoding_(budget.most() / 4) {}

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
  [[nodiscard]] bool fits_memory(const Request& request, const Plan& plan);
  void start(const Request& request, Slot cell, CachedPiece& entry);
  std::shared_ptr<CachedPiece> load(const Request& request, Slot cell);
  bool read_cached(const Request& request, Span bytes, uint8_t* into);
  bool read_decoded(const Request& request, Span bytes, uint8_t* into);
  void decode(const Request& request, const Plan& plan, CachedPiece& result);
  void decode_sparingly(const Request& request, const std::vector<Slot>& cells,
                        CachedPiece& result);
  // Calls `use` with each part of the span, once a Column has those cells of it.
  bool obtain(const Request& request, std::span<const Slot> cells, Span span,
              const std::function<void(const Column&, Span)>& use);
  void read_blocks(const Request& request, Span bytes, uint8_t* into);

  ShardIo& io_;
  PieceCache cache_;
  StreamPlans plans_;
  Budget decoding_;  // For the cells that decoders have in their hands, cached or not.
};

}  // namespace mendfs
