#pragma once

#include <set>

#include "fs/jobs/queries.h"

namespace mendfs {

// The most bytes of each shard position that n-wide stripes can put on disks with this much room.
uint64_t stripe_depth(const std::map<DiskId, uint64_t>& room, int n);

// Decides where shards go, against a tally of the disks' room that it keeps as it decides. A copy
// of an allocator, or one that is told of changes not yet made, is a dry run.
class ShardAllocator {
 public:
  ShardAllocator(const Members& members, Store& store, Purpose purpose = Purpose::maintenance);

  // Sends no shard there.
  void avoid(DiskId disk) { room_.erase(disk); }
  // Assumes a new active disk with that much room, and returns an id for it.
  DiskId assume_disk(uint64_t room);
  void assume_leaving(DiskId disk, DiskId successor);

  // The moves that bring back missing shards and empty the leaving disks. A shard on an active disk
  // that is offline waits for that disk.
  std::vector<ShardMove> restore(const Stripe& stripe);
  // The bytes that restore() has so far found no room for, by the disk that should hold them.
  [[nodiscard]] const std::map<DiskId, uint64_t>& homeless() const { return homeless_; }
  // What is left on the disks that take shards.
  [[nodiscard]] const std::map<DiskId, uint64_t>& room() const { return room_; }

  // Whether some disk has room that stripes cannot use, because too few others have any.
  [[nodiscard]] bool unbalanced() const;
  // The moves that fill such room from the fullest disks.
  std::vector<ShardMove> rebalance(const Stripe& stripe);

 private:
  // The end of a leaving disk's line of successors. Zero if it has none.
  [[nodiscard]] DiskId heir(DiskId disk) const;
  [[nodiscard]] DiskId least_loaded(const std::set<DiskId>& taken, uint64_t bytes) const;
  void book(DiskId disk, uint64_t bytes);

  Store* store_;
  Lineup lineup_;
  std::map<DiskId, uint64_t> room_;  // Of the disks that take shards.
  std::map<DiskId, uint64_t> booked_;
  std::map<DiskId, uint64_t> homeless_;
  int width_;
  bool movable_ = false;  // Some stripes are narrower than the pool.
  // The depth that would be free if the shards lay perfectly. No disk can use more room than this.
  uint64_t level_ = 0;
};

}  // namespace mendfs
