#include "fs/log/placement.h"

#include <algorithm>
#include <cerrno>
#include <numeric>
#include <random>

#include "base/error.h"
#include "codec/balance.h"

namespace mendfs {
namespace {

// The reserve on each disk. Users stay this many shards short of it being full, new names and
// mapped pages a little less, and maintenance leaves only the metadata's part.
constexpr uint64_t kUserSpares = 3;
constexpr uint64_t kNameSpares = 2;
// Beyond that part, the metadata needs room for this many more copies of itself: two to rewrite
// the replica and the checkpoint, and two for the erasures if all is deleted.
constexpr uint64_t kHeadroomCopies = 4;
// A replica may hold so many tail limits of dead tail records, which go by themselves.
constexpr uint64_t kDeadTails = 8;
constexpr uint64_t kNoticeableShare = 32;

// A shard and the tail take no more than these parts of the smallest disk.
constexpr uint64_t kShardShare = 64;
constexpr uint64_t kTailShare = 128;
constexpr uint64_t kSsdTailShare = 32;
constexpr uint64_t kMaxTailBytes = 32 * kMiB;

// The census counts stripes by their set of disks, so the number of such sets must stay small. But
// with too few, some disks share twice as many stripes as others, and their loss costs twice as
// much.
constexpr uint64_t kDiskOrders = 128;

constexpr std::chrono::milliseconds kPlacementLife{250};

}  // namespace

uint64_t stripe_depth(std::vector<uint64_t> rooms, size_t width) {
  if (width == 0 || rooms.size() < width) return 0;
  std::ranges::sort(rooms, std::greater());
  uint64_t sum = std::accumulate(rooms.begin(), rooms.end(), uint64_t{0});
  // A disk with more than an even share of the rest is in every stripe, and limits nothing.
  for (const uint64_t room : rooms) {
    if (room <= sum / width) break;
    sum -= room;
    --width;
  }
  return sum / width;
}

std::vector<size_t> choose_disks(const std::vector<uint64_t>& rooms, size_t width, uint64_t turn) {
  std::vector<size_t> order(rooms.size());
  std::iota(order.begin(), order.end(), 0);
  const uint64_t depth = stripe_depth(rooms, width);
  if (depth == 0) {
    std::ranges::stable_sort(order, std::greater(), [&](size_t disk) { return rooms[disk]; });
    order.resize(width);
    return order;
  }
  // Systematic sampling: lay the rooms end to end, and pick at intervals of `depth`. No room is
  // longer than that, so no disk is picked twice. The golden ratio spreads the starting points.
  std::mt19937 shuffler(turn % kDiskOrders);
  std::ranges::shuffle(order, shuffler);
  const uint64_t phase = (turn * 0x9E3779B97F4A7C15) >> 32;
  auto next =
      static_cast<uint64_t>(static_cast<double>(phase) * 0x1p-32 * static_cast<double>(depth));
  std::vector<size_t> chosen;
  uint64_t end = 0;
  for (const size_t disk : order) {
    end += std::min(rooms[disk], depth);
    if (next >= end || chosen.size() == width) continue;
    chosen.push_back(disk);
    next += depth;
  }
  require(chosen.size() == width);
  return chosen;
}

// A good part of the next stripe is filled while one is written.
uint64_t largest_shard_bytes(uint64_t memory, int width) {
  return round_down(memory / 10 * 7 / width, 64 * kKiB);
}

Placement::Placement(const std::vector<MemberStatus>& members, std::shared_ptr<const Scheme> scheme,
                     uint64_t shard_bytes, uint64_t memory, const MetaFootprint& metadata,
                     const std::vector<DiskId>& replicas)
    : scheme_(std::move(scheme)),
      shard_bytes_(std::min(shard_bytes, largest_shard_bytes(memory, scheme_->code->n()))),
      tail_limit_(std::min(kMaxTailBytes, memory / 16)) {
  std::map<uint64_t, uint64_t> sharers;
  for (const MemberStatus& status : members) {
    if (status.takes_shards()) ++sharers[status.space.device];
  }
  size_t full_disks = 0;
  for (const auto& status : members) {
    if (status.is_fit_ssd()) {
      tail_limit_ = std::min(tail_limit_, status.space.total_bytes / kSsdTailShare);
    }
    if (!status.member.is_for_shards()) continue;
    if (!status.takes_writes()) {
      offline_.push_back(status.member.id);
      continue;
    }
    full_disks += status.ailment == Ailment::full ? 1 : 0;
    const uint64_t share = sharers[status.space.device];
    const uint64_t total = status.space.total_bytes / share;
    online_.push_back({status.member.id, status.space.free_bytes / share, total});
    shard_bytes_ = std::min(shard_bytes_, total / kShardShare);
    tail_limit_ = std::min(tail_limit_, total / kTailShare);
  }
  const StripeLayout full(scheme_->shape({}, stripe_capacity()), scheme_);
  const double user_share =
      static_cast<double>(full.stripe.length) / static_cast<double>(full.file_bytes());
  const auto capacity_sparing = [&](uint64_t shards, uint64_t headroom = 0) {
    return static_cast<uint64_t>(
        static_cast<double>(stripe_depth(rooms(shards, headroom), width())) * user_share);
  };
  shard_bytes_ = full.body_bytes();
  if (can_lose() < 0) return;
  // The pool's own shards never leave a disk this full.
  const auto crowded = [](const Candidate& disk) {
    return disk.free_bytes < metadata_reserve(disk.total_bytes) / 2;
  };
  one_is_crowded_ = can_lose() > 0 && std::ranges::any_of(online_, crowded) &&
                    capacity_sparing(0) == 0 && stripe_depth(rooms(0), width() - 1) > 0;
  // The little room that such a disk has regained must not become the pool's.
  one_is_crowded_ =
      one_is_crowded_ || (can_lose() > 0 && online_.size() - full_disks + 1 == width());
  leave_headroom(metadata, replicas);
  user_capacity_ = capacity_sparing(kUserSpares, headroom_);
  maintenance_capacity_ = capacity_sparing(0);
  mapped_capacity_ = capacity_sparing(kNameSpares, headroom_);
  reserved_capacity_ = capacity_sparing(kNameSpares);
}

void Placement::leave_headroom(const MetaFootprint& metadata, const std::vector<DiskId>& replicas) {
  const uint64_t replica =
      metadata.replica_bytes - std::min(metadata.replica_bytes, kDeadTails * tail_limit_);
  const uint64_t size = std::max(replica, metadata.checkpoint_bytes + metadata.unsaved_bytes);
  headroom_ = kHeadroomCopies * size + metadata.unsaved_bytes;
  const std::vector<uint64_t> for_names = rooms(kNameSpares, headroom_);
  const std::vector<uint64_t> slack = rooms(0, headroom_ * 3 / 4);
  bool first = true;
  for (size_t i = 0; i < online_.size(); ++i) {
    if (headroom_ > metadata_reserve(online_[i].total_bytes)) {
      bulky_ = true;
      in_the_way_ = in_the_way_ || headroom_ > online_[i].free_bytes / kNoticeableShare;
    }
    if (std::ranges::count(replicas, online_[i].id) == 0) continue;
    name_room_ = std::max(first ? 0 : name_room_, for_names[i]);
    has_slack_ = (!first && has_slack_) || slack[i] > 0;
    first = false;
  }
}

size_t Placement::width() const {
  return std::min<size_t>(scheme_->code->n(), online_.size()) - (one_is_crowded_ ? 1 : 0);
}

int Placement::can_lose() const {
  return scheme_->code->tolerates() - (scheme_->code->n() - static_cast<int>(width()));
}

std::vector<uint64_t> Placement::rooms(uint64_t spared_shards, uint64_t headroom) const {
  std::vector<uint64_t> result;
  result.reserve(online_.size());
  for (const Candidate& disk : online_) {
    const uint64_t reserve = spared_shards * shard_bytes_ + 2 * tail_limit_ +
                             std::max(headroom, metadata_reserve(disk.total_bytes));
    result.push_back(disk.free_bytes - std::min(reserve, disk.free_bytes));
  }
  return result;
}

std::map<DiskId, uint64_t> Placement::room(Purpose purpose) const {
  const auto bytes = purpose == Purpose::user
                         ? rooms(kUserSpares, headroom_)
                         : rooms(purpose == Purpose::reserved ? kNameSpares : 0);
  std::map<DiskId, uint64_t> result;
  for (size_t i = 0; i < online_.size(); ++i) result[online_[i].id] = bytes[i];
  return result;
}

std::vector<DiskId> Placement::place(const StripeLayout& layout) const {
  const Code& code = layout.code();
  const uint64_t turn = raw(layout.stripe.id);
  const uint64_t file_bytes = layout.file_bytes();
  const size_t count = std::min<size_t>(code.n(), online_.size());
  const int needed = code.n() - code.tolerates();
  if (std::ssize(online_) < needed) {
    fail(EIO, "only {} disks are online, and a stripe needs {}", online_.size(), needed);
  }
  if (std::ranges::count_if(online_, [&](auto& disk) { return disk.free_bytes > file_bytes; }) <
      needed) {
    fail(ENOSPC, "the disks are full");
  }
  std::vector<uint64_t> weights = rooms(kUserSpares, headroom_);
  if (stripe_depth(weights, count) < file_bytes) {
    // The last stripes go to the emptiest disks.
    for (size_t i = 0; i < online_.size(); ++i) weights[i] = online_[i].free_bytes;
    std::vector<uint64_t> sorted = weights;
    std::ranges::sort(sorted, std::greater());
    for (uint64_t& weight : weights) weight = weight >= sorted[count - 1] ? 1 : 0;
  }
  std::vector<DiskId> disks;
  for (const size_t i : choose_disks(weights, count, turn)) disks.push_back(online_[i].id);
  disks.insert(disks.end(), offline_.begin(), offline_.end());
  disks.resize(code.n());
  std::ranges::sort(disks);
  std::vector<DiskId> by_shard;
  for (const int position : balanced_positions(code, turn)) by_shard.push_back(disks[position]);
  return by_shard;
}

DiskId Placement::substitute(const std::vector<DiskId>& taken, uint64_t file_bytes) const {
  DiskId best{};
  for (const auto& [disk, bytes] : room(Purpose::maintenance)) {
    if (bytes < file_bytes || std::ranges::count(taken, disk) != 0) continue;
    best = disk;
    file_bytes = bytes;
  }
  return best;
}

std::shared_ptr<const Placement> PlacementCache::current() {
  const auto now = std::chrono::steady_clock::now();
  const uint64_t generation = members_.generation();
  const MutexLock lock(mutex_);
  if (!placement_ || generation != generation_ || now - taken_ > kPlacementLife) {
    placement_ = std::make_shared<Placement>(members_.list(), scheme_, shard_bytes_, memory_,
                                             meta_.footprint(), members_.replica_set().disks);
    generation_ = generation;
    taken_ = now;
  }
  return placement_;
}

void PlacementCache::measure() {
  members_.measure_space();
  const MutexLock lock(mutex_);
  placement_ = nullptr;
}

void PlacementCache::set_scheme(std::shared_ptr<const Scheme> scheme, uint64_t shard_bytes) {
  const MutexLock lock(mutex_);
  shard_bytes_ = shard_bytes;
  scheme_ = std::move(scheme);
  placement_ = nullptr;
}

}  // namespace mendfs
