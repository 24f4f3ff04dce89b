#pragma once

#include <functional>
#include <memory>
#include <span>
#include <vector>

#include "fs/shard/shard_io.h"

namespace mendfs {

// One span of a stripe's cells, read or decoded on demand. For one thread.
class Column {
 public:
  // Bytes of the span that neither a disk nor the code can give.
  struct Hole {
    Slot cell;
    Span bytes;
  };

  Column(ShardIo& io, const StripeLayout& layout, Span span, ShardSet avoid, FetchOptions options);

  // Gets these ascending cells with the fewest reads, and changes plans as shards fail. False if
  // holes remain. Calls `queued` whenever it has asked the disks, before it waits for them.
  bool obtain(std::span<const Slot> wanted, Planning planning = Planning::plain,
              const std::function<void()>& queued = {});
  // The same from all that any disk still gives. It decodes block by block, so it gets past damage
  // on more shards than the code tolerates, as long as that lies at different offsets.
  bool decode_by_blocks(std::span<const Slot> wanted);

  [[nodiscard]] uint8_t* data(Slot cell) const { return data_[cell]; }
  // Whether these bytes of the cell came from its disk, and passed their checks.
  [[nodiscard]] bool intact(Slot cell, Span bytes) const;
  [[nodiscard]] const std::vector<Hole>& holes() const { return holes_; }

  [[nodiscard]] ShardSet avoided() const { return avoid_; }
  [[nodiscard]] ShardSet damaged() const { return damaged_; }
  [[nodiscard]] uint64_t bytes_read() const { return bytes_read_; }

 private:
  struct Source {
    std::shared_ptr<Fetch> fetch;
    size_t index = 0;
  };
  // Reads those of the ascending cells that are not here yet.
  void load(const std::vector<Slot>& cells, const std::function<void()>& queued = {});
  void decode(std::span<const Slot> wanted, Span bytes);
  // One cell needs only some rows of the other shards, so a damaged shard may still help.
  [[nodiscard]] std::shared_ptr<const Plan> plan_around_damage(Slot cell, Span bytes) const;
  void run(const Plan& plan, Span bytes);

  ShardIo& io_;
  const StripeLayout& layout_;
  Span span_;
  ShardSet avoid_;
  FetchOptions options_;
  std::vector<Source> sources_;  // By cell, as is data_.
  std::vector<uint8_t*> data_;
  std::vector<Buffer> decoded_;
  std::vector<Hole> holes_;
  ShardSet damaged_ = 0;
  uint64_t bytes_read_ = 0;
};

}  // namespace mendfs
