#include "fs/transfer/sharing.h"

#include <algorithm>
#include <tuple>

#include "fs/tree/history/tree_view.h"
#include "fs/tree/walk.h"

namespace mendfs {
namespace {

constexpr size_t kMostRemembered = size_t{1} << 17;

// Numbers the plain bytes of a stripe: two extents share those that have the same place.
uint64_t place_of(const Extent& extent) {
  if (!extent.is_compressed()) return extent.location.offset;
  return (uint64_t{extent.location.offset} + 1) << 32 | extent.run.skip;
}
uint64_t place_end(const Extent& extent) { return place_of(extent) + extent.size(); }

bool sees(const std::optional<Snapshot>& snapshot, const Extent& extent) {
  return snapshot && extent.is_seen_by(snapshot->number);
}

bool have_same_bytes(Extent one, const Extent& other) {
  one.id = other.id;
  one.start = other.start;
  one.birth = other.birth;
  one.death = other.death;
  return one == other;
}

}  // namespace

bool Sharing::knows(const Extent& extent) const {
  const auto found = stripes_.find(extent.location.stripe);
  return extent.location.stripe == kNoStripe ||
         (found != stripes_.end() && found->second.covered >= extent.stripe_end());
}

bool Sharing::knows(const std::vector<Extent>& extents) const {
  return std::ranges::all_of(extents, [&](const Extent& extent) { return knows(extent); });
}

Sharing::Index Sharing::read_index(StripeId stripe) const {
  Index index;
  std::vector<Extent> all;
  walk(meta_, key_of(Table::reverse, stripe),
       [&](const View& /*view*/, std::string_view key, std::string_view value) {
         const Extent extent = decode_reverse(key, value);
         index.covered = std::max(index.covered, extent.stripe_end());
         if (number_in(extent.id) != interval_.line) return;
         if (sees(interval_.from, extent) || sees(interval_.to, extent)) all.push_back(extent);
       });
  std::ranges::sort(all, {}, [](const Extent& extent) {
    return std::tuple(place_of(extent), extent.id, extent.start);
  });
  uint64_t reach = 0;
  for (size_t i = 0; i < all.size(); ++i) {
    const bool overlaps = place_of(all[i]) < reach ||
                          (i + 1 < all.size() && place_of(all[i + 1]) < place_end(all[i]));
    reach = std::max(reach, place_end(all[i]));
    if (overlaps) index.shared.push_back({all[i], reach});
  }
  return index;
}

void Sharing::study(const std::vector<Extent>& extents) {
  if (remembered_ > kMostRemembered) {
    stripes_.clear();
    remembered_ = 0;
  }
  for (const Extent& extent : extents) {
    if (knows(extent)) continue;
    Index index = read_index(extent.location.stripe);
    index.covered = std::max(index.covered, extent.stripe_end());
    remembered_ += index.shared.size() + 1;
    stripes_[extent.location.stripe] = std::move(index);
  }
}

// Both extents are cut to the same places. The copy covers a first part of them.
std::optional<op::Copy> Sharing::copy_from(const View& view, const Extent& wanted,
                                           const Extent& holder, bool from_base) const {
  const std::optional<Snapshot>& snapshot = from_base ? interval_.from : interval_.to;
  if (!sees(snapshot, holder)) return std::nullopt;
  uint64_t end = holder.end();
  if (!from_base && holder.id > wanted.id) return std::nullopt;
  if (!from_base && holder.id == wanted.id) end = std::min(end, wanted.start);
  if (end <= holder.start) return std::nullopt;

  const TreeView tree(view, snapshot);
  const std::optional<Inode> file = find_inode(tree, holder.id);
  if (!file || file->links == 0 || file->size <= holder.start) return std::nullopt;
  const ExtentPage page = tree.extents(holder.id, holder.start, holder.start + 1);
  if (page.extents.empty()) return std::nullopt;
  const Extent source = page.extents.front().clip(holder.start, std::min(end, file->size));
  const uint64_t length = source.size();
  if (source.start != holder.start ||
      !have_same_bytes(source, wanted.clip(0, wanted.start + length))) {
    return std::nullopt;
  }
  return op::Copy{{wanted.start, length}, from_base, local_id(holder.id), holder.start};
}

std::vector<op::Copy> Sharing::copies(const View& view, const Extent& extent) const {
  std::vector<op::Copy> found;
  const auto index = stripes_.find(extent.location.stripe);
  if (index == stripes_.end()) return found;
  const std::vector<Holder>& shared = index->second.shared;
  const auto between = [](const Extent& whole, uint64_t from, uint64_t to) {
    return whole.clip(whole.start + (from - place_of(whole)), whole.start + (to - place_of(whole)));
  };
  uint64_t done = place_of(extent);
  for (auto holder = std::ranges::upper_bound(shared, done, {}, &Holder::reach);
       holder != shared.end(); ++holder) {
    const uint64_t from = std::max(done, place_of(holder->extent));
    const uint64_t to = std::min(place_end(extent), place_end(holder->extent));
    if (from >= place_end(extent)) break;
    if (from >= to) continue;
    const Extent wanted = between(extent, from, to);
    const Extent offered = between(holder->extent, from, to);
    std::optional<op::Copy> copy = copy_from(view, wanted, offered, false);
    if (!copy) copy = copy_from(view, wanted, offered, true);
    if (!copy) continue;
    found.push_back(*copy);
    done = from + copy->range.length;
  }
  return found;
}

}  // namespace mendfs
