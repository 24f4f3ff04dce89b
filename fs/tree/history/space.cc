// Finds whose bytes are whose: for each stripe in which snapshots hold any, goes through all the
// extents in the order of their offsets.

#include "fs/tree/history/space.h"

#include <algorithm>
#include <set>
#include <utility>

#include "fs/tree/walk.h"

namespace mendfs {
namespace {

// Beside the number of the one snapshot that sees an extent.
constexpr uint32_t kLiveFile = 0;
constexpr uint32_t kSeveral = kMostNumbers;

using NumbersByLine = std::map<uint32_t, std::vector<uint32_t>>;

// Empty if it is about to be freed.
std::optional<uint32_t> owner_of(const Extent& extent, NumbersByLine& lines) {
  if (!extent.is_held()) return kLiveFile;
  const std::vector<uint32_t>& numbers = lines[number_in(extent.id)];
  const auto first = std::ranges::upper_bound(numbers, extent.birth);
  if (first == numbers.end() || !extent.is_seen_by(*first)) return std::nullopt;
  return first + 1 != numbers.end() && extent.is_seen_by(first[1]) ? kSeveral : *first;
}

// Where in the stripe that byte of the extent lies. A run is taken to shrink evenly.
uint64_t place_of(const Extent& extent, uint64_t byte) {
  const Location& at = extent.location;
  return at.offset +
         (extent.is_compressed() ? (extent.run.skip + byte) * at.length / extent.run.whole : byte);
}

void measure_stripe(MetaStore& meta, StripeId stripe, NumbersByLine& lines, SnapshotSpace& space) {
  struct Edge {
    uint64_t offset = 0;
    uint32_t owner = 0;
    int step = 0;
  };
  std::vector<Edge> edges;
  walk(meta, key_of(Table::reverse, stripe),
       [&](const View&, std::string_view key, std::string_view value) {
         const Extent extent = decode_reverse(key, value);
         if (const auto owner = owner_of(extent, lines)) {
           edges.push_back({place_of(extent, 0), *owner, 1});
           edges.push_back({place_of(extent, extent.size()), *owner, -1});
         }
       });
  std::ranges::sort(edges, {}, &Edge::offset);
  std::map<uint32_t, int> owners;
  uint64_t offset = 0;
  for (const Edge& edge : edges) {
    const uint64_t bytes = edge.offset - std::exchange(offset, edge.offset);
    if (!owners.empty() && !owners.contains(kLiveFile)) {
      space.held += bytes;
      const uint32_t first = owners.begin()->first;
      if (owners.size() == 1 && first != kSeveral) space.unique[first] += bytes;
    }
    owners[edge.owner] += edge.step;
    if (owners[edge.owner] == 0) owners.erase(edge.owner);
  }
}

}  // namespace

SnapshotSpace measure_snapshots(MetaStore& meta) {
  SnapshotSpace space;
  NumbersByLine lines;
  for (const Snapshot& snapshot : with_view(meta, read_snapshots)) {
    if (snapshot.deleted) continue;
    lines[snapshot.line].push_back(snapshot.number);
    space.unique[snapshot.number] = 0;
  }
  if (lines.empty()) return space;
  std::set<StripeId> stripes;
  for_each_held_extent(meta, [&](const Extent& extent) { stripes.insert(extent.location.stripe); });
  stripes.erase(kNoStripe);
  for (const StripeId stripe : stripes) measure_stripe(meta, stripe, lines, space);
  return space;
}

}  // namespace mendfs
