// It reads without the lock. A stripe's bytes never change, so an extent that is the same
// afterwards still holds what was read.

#include "fs/tree/rewrite.h"

#include <algorithm>
#include <cerrno>
#include <optional>

#include "base/error.h"
#include "fs/tree/extents.h"
#include "fs/tree/packer.h"
#include "fs/tree/runs.h"

namespace mendfs {

bool is_sole_holder(const View& view, const Extent& extent) {
  if (!is_stored(view, extent)) return false;
  const Location& at = extent.location;
  const RunPart& own = extent.run;
  size_t holders = 0;
  view.scan(key_of(Table::reverse, at.stripe), reverse_key(at.stripe, at.offset),
            [&](std::string_view key, std::string_view value) {
              const Extent other = decode_reverse(key, value);
              if (other.location.offset >= extent.stripe_end()) return false;
              const bool apart =
                  extent.is_compressed() && (other.run.skip >= own.skip + own.length ||
                                             other.run.skip + other.run.length <= own.skip);
              return apart || ++holders < 2;
            });
  if (holders == 0)
    fail(EIO, "the index of stripe {} is wrong: run mendfs fsck --repair", raw(at.stripe));
  return holders == 1;
}

void Rewrite::add(const View& view, const Extent& extent, uint64_t from, uint64_t to) {
  parts_.push_back({extent, extent.clip(from, to), store_.log().pin(view, extent.location.stripe)});
  bytes_ += parts_.back().moving.size();
}

bool Rewrite::run(When when) {
  const Buffer buffer(bytes_ > kMaxRunBytes ? StripeLog::kMaxAppendBytes : bytes_);
  Packer packer(store_, how_);
  size_t filled = 0;
  size_t packed = 0;
  for (auto part = parts_.begin(); part != parts_.end(); ++part) {
    const Extent& moving = part->moving;
    read_extent(store_, part->pin, moving, buffer.span().subspan(filled, moving.size()),
                Access::background);
    filled += moving.size();
    // A run that two extents held would count for both.
    const auto next = part + 1;
    if (next != parts_.end() && next->moving.start == moving.end() &&
        next->moving.birth == moving.birth)
      continue;
    packer.hope();
    packer.add(moving.end() - (filled - packed), buffer.span().subspan(packed, filled - packed));
    packed = filled;
  }
  if (when == When::if_it_shrinks && !packer.has_runs()) return false;

  const StripeLog::Room room = store_.log().make_room(bytes_, Purpose::maintenance);
  Txn txn(store_.meta());
  for (const Part& part : parts_) {
    if (!is_sole_holder(txn, part.extent)) return false;
  }
  const std::vector<Extent> copies = packer.append(room, txn, Packer::Misfit::plain);
  for (const Part& part : parts_)
    repoint_extent(store_, txn, part.extent, part.moving.start, part.moving.start, copies);
  return true;
}

void pack_fresh_bytes(Store& store, InodeId id, FileRange range, Compression how) {
  const uint64_t end = range.offset + range.length;
  std::optional<Rewrite> rewrite;
  const bool possible = with_view(store.meta(), [&](const View& view) {
    const std::vector<Extent> extents = find_extents(view, id, range.offset, end, kStepRecords);
    if (!uncovered(extents, range.offset, end).empty()) return false;
    rewrite.emplace(store, how);
    uint64_t well_packed = 0;
    for (const Extent& extent : extents) {
      if (extent.run.whole >= kShortWriteBytes) {
        well_packed += extent.size();
        if (extent.start < range.offset) continue;  // Its first part would keep all of the run.
      }
      if (extent.location.stripe == kNoStripe || store.table().stripe(view, extent.location.stripe))
        return false;
      rewrite->add(view, extent, range.offset, end);
    }
    return well_packed < range.length / 2;
  });
  if (!possible || !rewrite) return;
  if (store.log().space().ready_bytes < store.log().reserved() + 2 * store.log().stripe_capacity())
    return;
  rewrite->run(Rewrite::When::if_it_shrinks);
}

}  // namespace mendfs
