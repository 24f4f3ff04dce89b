#include "fs/tree/extents.h"

#include <algorithm>
#include <optional>
#include <utility>

#include "fs/tree/history/catalog.h"

namespace mendfs {
namespace {

// Returns the part from that offset on. The parts of a run may retain more than the extent did.
Extent split_off(Store& store, Txn& txn, Extent& extent, uint64_t offset) {
  Location more = extent.charged();
  const Extent rest = extent.clip(offset, kMaxFileBytes);
  extent = extent.clip(0, offset);
  more.length = extent.charged().length + rest.charged().length - more.length;
  if (more.length > 0 && store.table().stripe_length(txn, more.stripe))
    store.log().retain(txn, more);
  return rest;
}

// Returns the part that it has taken out, which is still retained.
Extent take_out(Store& store, Txn& txn, Extent extent, uint64_t start, uint64_t end) {
  erase_extent(txn, extent);
  if (extent.end() > end) save_extent(txn, split_off(store, txn, extent, end));
  if (extent.start >= start) return extent;
  const Extent middle = split_off(store, txn, extent, start);
  save_extent(txn, extent);
  return middle;
}

void keep_dead(Store& store, Txn& txn, Extent extent, uint32_t death) {
  extent.death = death;
  for (uint64_t cell_end = round_up(extent.start + 1, kDeadCellBytes); cell_end < extent.end();
       cell_end += kDeadCellBytes) {
    const Extent rest = split_off(store, txn, extent, cell_end);
    insert_extent(txn, std::exchange(extent, rest));
  }
  insert_extent(txn, extent);
}

// The extent that this one would continue, in the file and in its stripe or run.
std::optional<Extent> find_continued(const View& view, const Extent& extent) {
  const bool dead = extent.death != 0;
  if ((dead ? extent.start % kDeadCellBytes : extent.start) == 0) return std::nullopt;
  const std::string key = dead ? dead_extent_key(extent.id, extent.start, extent.death)
                               : extent_key(extent.id, extent.start);
  const auto value = view.get(key);
  if (!value) return std::nullopt;
  const Extent before = decode_extent(key, *value);
  const bool continues = extent.is_compressed()
                             ? before.location.offset == extent.location.offset &&
                                   before.run.skip + before.run.length == extent.run.skip
                             : before.stripe_end() == extent.location.offset;
  const bool alike = before.location.stripe == extent.location.stripe &&
                     before.run.method == extent.run.method && before.birth == extent.birth;
  return continues && alike ? std::optional(before) : std::nullopt;
}

// As insert_extent(), but it also joins the parts of a run, which then retain less.
void insert_copy(Store& store, Txn& txn, const Extent& extent) {
  auto joined = extent.run.skip > 0 ? find_continued(txn, extent) : std::nullopt;
  if (!joined) return insert_extent(txn, extent);
  erase_extent(txn, *joined);
  Location less = extent.charged();
  less.length += joined->charged().length;
  joined->run.length += extent.run.length;
  less.length -= joined->charged().length;
  if (less.length > 0) store.log().release(txn, less);
  save_extent(txn, *joined);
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
    const Extent gone = take_out(store, txn, extent, start, end);
    gone.is_seen_by(newest) ? keep_dead(store, txn, gone, newest)
                            : store.log().release(txn, gone.charged());
    removed += gone.size();
  }
  return removed;
}

void repoint_extent(Store& store, Txn& txn, const Extent& old, uint64_t from, uint64_t address,
                    const std::vector<Extent>& copies) {
  std::vector<Extent> fresh;
  uint64_t end = from;
  auto copy =
      std::ranges::partition_point(copies, [&](const Extent& one) { return one.end() <= address; });
  for (; copy != copies.end() && copy->start <= address && address < copy->end() && end < old.end();
       ++copy) {
    const Extent part = copy->clip(address, address + (old.end() - end));
    store.log().retain(txn, part.charged());
    fresh.push_back({old.id, end, part.location, old.birth, old.death, part.run});
    address += part.size();
    end += part.size();
  }
  if (fresh.empty()) return;
  store.log().release(txn, take_out(store, txn, old, from, end).charged());
  store.log().note_move(txn, old.location.stripe);
  for (const Extent& extent : fresh) insert_copy(store, txn, extent);
}

void insert_extent(Txn& txn, Extent extent) {
  if (auto before = extent.is_compressed() ? std::nullopt : find_continued(txn, extent)) {
    erase_extent(txn, *before);
    before->location.length += extent.location.length;
    extent = *before;
  }
  save_extent(txn, extent);
}

}  // namespace mendfs
