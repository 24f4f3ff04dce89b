#include "fs/tree/extents.h"

#include <algorithm>

#include "fs/tree/history/catalog.h"

namespace mendfs {
namespace {

// Returns the part that it has taken out, which is still retained.
Extent take_out(Txn& txn, const Extent& extent, uint64_t start, uint64_t end) {
  erase_extent(txn, extent);
  if (extent.start < start) save_extent(txn, extent.clip(0, start));
  if (extent.end() > end) save_extent(txn, extent.clip(end, kMaxFileBytes));
  return extent.clip(start, end);
}

void keep_dead(Txn& txn, Extent extent, uint32_t death) {
  extent.death = death;
  for (uint64_t at = extent.start; at < extent.end();) {
    const Extent part = extent.clip(at, at - at % kDeadCellBytes + kDeadCellBytes);
    insert_extent(txn, part);
    at = part.end();
  }
}

}  // namespace

std::vector<Extent> find_extents(const View& view, InodeId id, uint64_t start, uint64_t end,
                                 size_t limit) {
  std::vector<Extent> found;
  if (start >= end) return found;
  view.scan(key_of(Table::extent, id), extent_key(id, start + 1),
            [&](std::string_view key, std::string_view value) {
              const Extent extent = decode_extent(key, value);
              if (extent.start >= end) return false;
              found.push_back(extent);
              return extent.end() < end && found.size() < limit;
            });
  return found;
}

uint64_t step_end(const std::vector<Extent>& found, uint64_t end) {
  return found.size() < kStepRecords ? end : std::min(end, found.back().end());
}

uint64_t bytes_in(const std::vector<Extent>& extents) {
  uint64_t bytes = 0;
  for (const Extent& extent : extents) bytes += extent.size();
  return bytes;
}

std::vector<FileRange> uncovered(const std::vector<Extent>& extents, uint64_t start, uint64_t end) {
  std::vector<FileRange> holes;
  auto next =
      std::ranges::partition_point(extents, [&](const Extent& one) { return one.end() <= start; });
  for (; next != extents.end() && next->start < end; ++next) {
    if (start < next->start) holes.push_back({start, next->start - start});
    start = next->end();
  }
  if (start < end) holes.push_back({start, end - start});
  return holes;
}

uint64_t cut_extents(Store& store, Txn& txn, const std::vector<Extent>& extents, uint64_t start,
                     uint64_t end) {
  if (extents.empty()) return 0;
  const uint32_t newest = load_line(txn, number_in(extents.front().id)).newest;
  uint64_t removed = 0;
  for (const Extent& extent : extents) {
    const Extent gone = take_out(txn, extent, start, end);
    gone.is_seen_by(newest) ? keep_dead(txn, gone, newest)
                            : store.log().release(txn, gone.location);
    removed += gone.size();
  }
  return removed;
}

void cut_moved(Store& store, Txn& txn, const Extent& extent, uint64_t end) {
  store.log().release(txn, take_out(txn, extent, extent.start, end).location);
  store.log().note_move(txn, extent.location.stripe);
}

void insert_extent(Txn& txn, Extent extent) {
  const bool dead = extent.death != 0;
  const std::string key = dead ? dead_extent_key(extent.id, extent.start, extent.death)
                               : extent_key(extent.id, extent.start);
  const bool first = (dead ? extent.start % kDeadCellBytes : extent.start) == 0;
  if (const auto value = first ? std::nullopt : txn.get(key)) {
    Extent before = decode_extent(key, *value);
    if (before.location.stripe == extent.location.stripe &&
        before.stripe_end() == extent.location.offset && before.birth == extent.birth) {
      erase_extent(txn, before);
      before.location.length += extent.location.length;
      extent = before;
    }
  }
  save_extent(txn, extent);
}

}  // namespace mendfs
