#pragma once

#include <chrono>
#include <map>
#include <memory>
#include <vector>

#include "base/mutex.h"
#include "fs/log/store.h"
#include "fs/shard/layout.h"

namespace mendfs {

// Compaction leaves a stripe alone if less than one part in so many of its room is padding.
constexpr uint64_t kLeastPaddingShare = 128;
// Promised room comes with one part in so many more: for that padding, and for extents.
constexpr uint64_t kOverheadShare = kLeastPaddingShare / 2;
constexpr uint64_t with_overhead(uint64_t bytes) { return bytes + bytes / kOverheadShare; }

// The bytes of shards that stripes of this width can still put on a disk that takes part in all of
// them: the largest S for which the sum of min(room, S) is at least width * S.
uint64_t stripe_depth(std::vector<uint64_t> rooms, size_t width);

// Picks `width` of the rooms, each with a chance of min(room, S) / S, so that all run out together.
// Successive turns follow those chances closely.
std::vector<size_t> choose_disks(const std::vector<uint64_t>& rooms, size_t width, uint64_t turn);

// The largest shard of a stripe this wide, given the most memory that writers may have.
uint64_t largest_shard_bytes(uint64_t memory, int width);

// The disks' free space at one moment, and what follows from it for new stripes of one code.
class Placement {
 public:
  Placement(const std::vector<MemberStatus>& members, std::shared_ptr<const Scheme> scheme,
            uint64_t shard_bytes, uint64_t memory, const MetaFootprint& metadata = {},
            const std::vector<DiskId>& replicas = {});

  [[nodiscard]] const std::shared_ptr<const Scheme>& scheme() const { return scheme_; }
  // The user bytes in a full stripe. Small disks and little memory make small stripes.
  [[nodiscard]] uint32_t stripe_capacity() const { return scheme_->capacity(shard_bytes_); }
  [[nodiscard]] uint64_t shard_bytes() const { return shard_bytes_; }
  // The unsealed bytes that the metadata may hold.
  [[nodiscard]] uint64_t tail_limit() const { return tail_limit_; }
  // The further losses that a new stripe would survive. Negative if none can be written.
  [[nodiscard]] int can_lose() const;

  [[nodiscard]] std::map<DiskId, uint64_t> room(Purpose purpose) const;
  // In user bytes.
  [[nodiscard]] uint64_t capacity(Purpose purpose) const {
    if (purpose == Purpose::reserved) return reserved_capacity_;
    if (purpose == Purpose::mapped) return mapped_capacity_;
    return purpose == Purpose::user ? user_capacity_ : maintenance_capacity_;
  }
  // The metadata has outgrown the fixed reserve of some disk.
  [[nodiscard]] bool metadata_is_bulky() const { return bulky_; }
  // And its headroom is a noticeable part of that disk's free space.
  [[nodiscard]] bool metadata_is_in_the_way() const { return in_the_way_; }
  // The bytes that new names may take, on the disk of the replica that has most. Wide pools need
  // this beside capacity(), which other disks may provide.
  [[nodiscard]] uint64_t name_room() const { return name_room_; }
  // Whether a change that adds little, such as a rename, would still leave room to delete.
  [[nodiscard]] bool has_slack() const { return has_slack_; }

  // So nearly full that there is no room for the padding of short stripes.
  [[nodiscard]] bool is_tight() const { return user_capacity_ < 4 * uint64_t{stripe_capacity()}; }

  // A disk for each shard. Where online disks run short, offline ones stand in, so that they catch
  // up when they return. Throws EIO or ENOSPC if too few shards could be written.
  [[nodiscard]] std::vector<DiskId> place(const StripeLayout& layout) const;
  // The emptiest disk that can take a shard and is not among these, or none.
  [[nodiscard]] DiskId substitute(const std::vector<DiskId>& taken, uint64_t file_bytes) const;

 private:
  struct Candidate {
    DiskId id{};
    uint64_t free_bytes = 0;  // Its share of its device, as is total_bytes.
    uint64_t total_bytes = 0;
  };
  [[nodiscard]] std::vector<uint64_t> rooms(uint64_t spared_shards, uint64_t headroom = 0) const;
  [[nodiscard]] size_t width() const;
  void leave_headroom(const MetaFootprint& metadata, const std::vector<DiskId>& replicas);

  std::shared_ptr<const Scheme> scheme_;
  uint64_t shard_bytes_;
  uint64_t tail_limit_;
  uint64_t headroom_ = 0;  // What the metadata needs on each disk, if that is above the reserve.
  uint64_t name_room_ = UINT64_MAX;
  bool bulky_ = false;
  bool in_the_way_ = false;
  bool has_slack_ = true;
  std::vector<Candidate> online_;
  std::vector<DiskId> offline_;
  uint64_t user_capacity_ = 0;
  uint64_t mapped_capacity_ = 0;
  uint64_t reserved_capacity_ = 0;
  uint64_t maintenance_capacity_ = 0;
  bool one_is_crowded_ = false;  // Stripes go without a disk that another program has filled.
};

// Keeps a recent Placement, cheap enough to consult on every write. Thread-safe.
class PlacementCache {
 public:
  PlacementCache(Members& members, const MetaStore& meta, std::shared_ptr<const Scheme> scheme,
                 uint64_t shard_bytes, uint64_t memory)
      : members_(members),
        meta_(meta),
        memory_(memory),
        shard_bytes_(shard_bytes),
        scheme_(std::move(scheme)) {}

  [[nodiscard]] std::shared_ptr<const Placement> current();
  // Asks the disks again.
  void measure();
  void set_scheme(std::shared_ptr<const Scheme> scheme, uint64_t shard_bytes);

 private:
  Members& members_;
  const MetaStore& meta_;
  uint64_t memory_;
  Mutex mutex_;
  uint64_t shard_bytes_ GUARDED_BY(mutex_);
  std::shared_ptr<const Scheme> scheme_ GUARDED_BY(mutex_);
  std::shared_ptr<const Placement> placement_ GUARDED_BY(mutex_);
  uint64_t generation_ GUARDED_BY(mutex_) = 0;
  std::chrono::steady_clock::time_point taken_ GUARDED_BY(mutex_);
};

}  // namespace mendfs
