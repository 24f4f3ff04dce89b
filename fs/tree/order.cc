#include "fs/tree/order.h"

#include <algorithm>
#include <utility>

#include "fs/tree/extents.h"
#include "fs/tree/maintenance.h"
#include "fs/tree/packer.h"
#include "fs/tree/rewrite.h"
#include "fs/tree/runs.h"
#include "fs/tree/walk.h"

namespace mendfs {
namespace {

// So many jumps make writes scattered, and so many short extents in a row are worth moving.
constexpr size_t kLeastScattered = 4;
constexpr size_t kMostTallies = 4096;
// A step may have to seek for each extent.
constexpr size_t kStepExtents = 256;
constexpr uint64_t kOrderStepBytes = 16 * kMiB;

// A hard disk takes twice as long to read this much as to seek.
uint64_t long_run_bytes(Store& store) {
  return std::min<uint64_t>(4 * kMiB, store.log().stripe_capacity() / 2);
}

std::string unordered_prefix() { return key_in(Table::setting).bytes("unordered/").take(); }
std::string unordered_key(InodeId id) { return Encoder(unordered_prefix()).u64(raw(id)).take(); }

// Only a change matters, so any bytes will do.
uint64_t decode_writes(std::string_view value) {
  return value.size() < sizeof(uint64_t) ? 0 : Decoder(value, "unordered file").u64();
}

std::vector<Location> find_shared(Store& store, StripeId stripe) {
  std::vector<Location> shared;
  uint64_t covered = 0;
  walk(store.meta(), key_of(Table::reverse, stripe),
       [&](const View&, std::string_view key, std::string_view value) {
         const Extent extent = decode_reverse(key, value);
         if (extent.is_compressed()) return;
         const uint32_t start = extent.location.offset;
         const auto end = static_cast<uint32_t>(std::min(covered, extent.stripe_end()));
         covered = std::max(covered, extent.stripe_end());
         if (start >= end) return;
         if (shared.empty() || start > shared.back().offset + shared.back().length) {
           shared.push_back({stripe, start, 0});
         }
         shared.back().length = std::max(shared.back().length, end - shared.back().offset);
       });
  return shared;
}

}  // namespace

void ScatterWatch::start(Store& store) {
  const uint64_t run_bytes = long_run_bytes(store);
  const MutexLock lock(mutex_);
  run_bytes_ = run_bytes;
}

void ScatterWatch::note_write(Txn& txn, const Inode& file, FileRange range) {
  if (range.offset == file.size) return;
  const uint64_t end = range.offset + range.length;
  MutexLock lock(mutex_);
  const uint64_t least_bytes = run_bytes_ / 4;
  lock.unlock();
  if (std::max(file.size, end) < least_bytes) return;
  const std::string key = unordered_key(file.id);
  if (const auto writes = txn.get(key)) {
    return txn.put(key, Encoder().u64(decode_writes(*writes) + 1).take());
  }

  lock.lock();
  if (tallies_.size() >= kMostTallies && !tallies_.contains(file.id))
    tallies_.erase(tallies_.begin());
  Tally& tally = tallies_[file.id];
  tally.bytes += range.length;
  tally.jumps += std::exchange(tally.next, end) == range.offset ? 0 : 1;
  if (tally.jumps < kLeastScattered || tally.jumps * run_bytes_ < tally.bytes ||
      tally.bytes < std::max(least_bytes, file.stored_bytes / 2)) {
    return;
  }
  tallies_.erase(file.id);
  txn.put(key, Encoder().u64(0).take());
}

std::map<InodeId, uint64_t> unordered_files(Store& store) {
  std::map<InodeId, uint64_t> files;
  const std::string prefix = unordered_prefix();
  walk(store.meta(), prefix, [&](const View&, std::string_view key, std::string_view value) {
    if (key.size() != prefix.size() + sizeof(uint64_t)) return;
    files[InodeId{Decoder(key.substr(prefix.size()), "unordered file").u64()}] =
        decode_writes(value);
  });
  return files;
}

std::optional<uint64_t> writes_to_unordered(Store& store, InodeId id) {
  const auto value = View(store.meta()).get(unordered_key(id));
  return value ? std::optional(decode_writes(*value)) : std::nullopt;
}

void unlist_unordered(Store& store, InodeId id) { Txn(store.meta()).erase(unordered_key(id)); }

bool is_patchy(Store& store, const Inode& file) {
  if (file.stored_bytes >= file.size) return false;
  const uint64_t most_holes = 1 + file.stored_bytes / (4 * long_run_bytes(store));
  uint64_t holes = 0;
  uint64_t end = 0;
  const auto count = [&](const View&, std::string_view key, std::string_view value) {
    const Extent extent = decode_extent(key, value);
    holes += std::exchange(end, extent.end()) < extent.start ? 1 : 0;
  };
  return !walk(store.meta(), key_of(Table::extent, file.id), count,
               [&](uint64_t) { return holes <= most_holes; });
}

Ordering::Ordering(Store& store, InodeId id, uint64_t from)
    : store_(store), id_(id), run_bytes_(long_run_bytes(store)), surveyed_(from) {}

uint64_t Ordering::position() const {
  if (!queue_.empty()) return queue_.front().start;
  return row_.empty() ? surveyed_ : row_.front().start;
}

uint64_t Ordering::step() {
  const uint64_t ahead = maintenance_read_ahead(store_);
  if (!surveyed_all_ && queued_bytes_ < ahead && queue_.size() < kStepRecords) survey();

  std::vector<Location> wanted;
  wanted.reserve(queue_.size());
  for (const Extent& extent : queue_) wanted.push_back(extent.location);
  prefetch_for_maintenance(store_, wanted);

  uint64_t moved = 0;
  const size_t leave = queue_.size() - std::min(queue_.size(), kStepExtents);
  while (queue_.size() > leave && moved < kOrderStepBytes) {
    const std::optional<uint64_t> bytes = move_batch();
    if (!bytes) survey_again();
    moved += bytes.value_or(0);
  }
  return moved;
}

void Ordering::survey() {
  const auto extents = with_view(store_.meta(), [&](const View& view) {
    return find_extents(view, id_, surveyed_, kMaxFileBytes, kStepRecords);
  });
  surveyed_all_ = extents.size() < kStepRecords;
  for (const Extent& extent : extents) {
    const Location& at = extent.location;
    const bool movable = at.length < run_bytes_ && at.stripe != kNoStripe && !is_shared(extent);
    if (std::exchange(surveyed_, extent.end()) != extent.start || !movable) {
      row_.clear();
      row_length_ = 0;
    }
    if (!movable) continue;
    row_.push_back(extent);
    if (++row_length_ < kLeastScattered) continue;
    for (const Extent& member : std::exchange(row_, {})) {
      queue_.push_back(member);
      queued_bytes_ += member.size();
    }
  }
}

void Ordering::survey_again() {
  surveyed_ = position();
  surveyed_all_ = false;
  row_length_ = kLeastScattered;
  row_.clear();
  queue_.clear();
  queued_bytes_ = 0;
  shared_.clear();
}

bool Ordering::is_shared(const Extent& extent) {
  if (extent.is_compressed()) {
    return with_view(store_.meta(),
                     [&](const View& view) { return !is_sole_holder(view, extent); });
  }
  const Location& location = extent.location;
  auto found = shared_.find(location.stripe);
  if (found == shared_.end()) {
    found = shared_.emplace(location.stripe, find_shared(store_, location.stripe)).first;
  }
  const auto next = std::ranges::partition_point(found->second, [&](const Location& range) {
    return range.offset + range.length <= location.offset;
  });
  return next != found->second.end() && next->offset < location.offset + location.length;
}

std::optional<uint64_t> Ordering::move_batch() {
  const uint32_t least = Packer::run_bytes(store_);
  const uint64_t room = std::min<uint64_t>(StripeLog::kMaxAppendBytes, store_.log().open_room());
  std::optional<Rewrite> batch;
  const bool unchanged = with_view(store_.meta(), [&](const View& view) {
    Compression how = load_compression(view);
    if (const auto file = how ? find_inode(view, id_) : std::nullopt;
        file && (file->flags & kNoCompression) != 0)
      how = {};
    const uint64_t most = how ? std::max<uint64_t>(room, least) : room;
    batch.emplace(store_, how);
    size_t parts = 0;
    for (const Extent& extent : queue_) {
      if (batch->bytes() == most || parts++ == kStepExtents) break;
      if (!is_sole_holder(view, extent)) return false;
      batch->add(view, extent, 0, extent.start + (most - batch->bytes()));
    }
    return true;
  });
  if (!unchanged || !batch || !batch->run(Rewrite::When::always)) return std::nullopt;
  for (uint64_t left = batch->bytes(); left > 0;) {
    const Extent moved = queue_.front();
    queue_.pop_front();
    if (left < moved.size()) queue_.push_front(moved.clip(moved.start + left, kMaxFileBytes));
    left -= std::min(left, moved.size());
  }
  queued_bytes_ -= batch->bytes();
  return batch->bytes();
}

}  // namespace mendfs
