// Reading files. The extents are found and pinned under the metadata lock, and read without it.

#include <algorithm>
#include <cstring>

#include "fs/tree/extents.h"
#include "fs/tree/state.h"

namespace mendfs {
namespace {

// For a shorter extent, loading its surroundings pays only if other reads want them too.
constexpr uint32_t kFragmentBytes = 64 * kKiB;
constexpr size_t kMostPrefetches = 512;

struct Part {
  Extent extent;
  Pin pin;
  bool fragment = false;
};

// A compressed file has short extents however it was written. They count as one while they follow
// each other in the stripe, and a full run is enough.
void mark_fragments(const std::vector<Extent>& extents, std::vector<Part>& parts) {
  for (size_t first = 0, next = 0; first < extents.size(); first = next) {
    uint64_t bytes = 0;
    bool compressed = false;
    do {
      bytes += extents[next].size();
      compressed = compressed || extents[next].is_compressed();
    } while (++next < extents.size() && (compressed || extents[next].is_compressed()) &&
             extents[next].location.stripe == extents[next - 1].location.stripe &&
             extents[next].location.offset == extents[next - 1].stripe_end());
    const bool fragment = bytes < (compressed ? kFragmentBytes / 2 : kFragmentBytes);
    for (size_t each = first; each < next; ++each) parts[each].fragment = fragment;
  }
}

std::vector<Part> pin_parts(Store& store, const TreeView& tree, InodeId id, uint64_t start,
                            uint64_t end, size_t limit) {
  std::vector<Part> parts;
  const std::vector<Extent> extents = tree.extents(id, start, end, limit).extents;
  for (const Extent& extent : extents) {
    const StripeId stripe = extent.location.stripe;
    const bool same = !parts.empty() && parts.back().extent.location.stripe == stripe;
    parts.push_back(
        {extent.clip(start, end), same ? parts.back().pin : store.log().pin(tree.view(), stripe)});
  }
  mark_fragments(extents, parts);
  return parts;
}

std::vector<Part> pin_ahead(Store& store, const TreeView& tree, const Inode& file,
                            FileRange ahead) {
  const uint64_t end = std::min(file.size, ahead.offset + ahead.length);
  try {
    return pin_parts(store, tree, file.id, ahead.offset, end, kMostPrefetches);
  } catch (const Error&) {
    return {};  // Damage further on fails the read that reaches it, and not this one.
  }
}

void prefetch(Store& store, const std::vector<Part>& parts) {
  std::vector<StripeLog::Range> ranges;
  for (const Part& part : parts) {
    const Location& at = part.extent.location;
    if (part.fragment) continue;
    if (!ranges.empty() && ranges.back().pin == part.pin &&
        ranges.back().offset + ranges.back().length == at.offset) {
      ranges.back().length += at.length;
    } else {
      ranges.push_back({part.pin, at.offset, at.length});
    }
  }
  store.log().prefetch(ranges);
}

Access follow_neighbours(Tree::State& tree, const Part& part) {
  const auto [access, ahead] = tree.read_ahead.follow_stripe(part.extent.location);
  if (ahead.length > 0) {
    tree.store.log().prefetch_around(part.pin, part.extent.location.offset,
                                     static_cast<uint32_t>(ahead.offset),
                                     static_cast<uint32_t>(ahead.length));
  }
  return access;
}

}  // namespace

size_t Tree::read(InodeId id, uint64_t offset, MutableBytes into) const {
  Store& store = state_->store;
  std::optional<ReadAhead::Advice> advised;
  std::vector<Part> parts;
  std::vector<Part> ahead;
  into = state_->with_inode(id, [&](const TreeView& tree, const Inode& file) {
    check_is_file(file);
    if (offset >= file.size || into.empty()) return MutableBytes();
    const MutableBytes wanted = into.first(std::min<uint64_t>(into.size(), file.size - offset));
    if (!advised) advised = state_->read_ahead.follow_file(id, {offset, wanted.size()});
    parts = pin_parts(store, tree, file.id, offset, offset + wanted.size(), SIZE_MAX);
    ahead = pin_ahead(store, tree, file, advised->ahead);
    return wanted;
  });
  if (into.empty() || !advised) return 0;
  const ReadAhead::Advice advice = *advised;
  if (ahead.size() == kMostPrefetches && !ahead.back().fragment) {
    state_->read_ahead.stopped_at(id, advice.ahead, ahead.back().extent.end());
  }
  if (!ahead.empty()) {
    // The bytes of this read go first, or the disk would have to come back for them.
    ahead.insert(ahead.begin(), parts.begin(), parts.end());
    prefetch(store, ahead);
  }

  const bool streaming = advice.access == Access::sequential;
  size_t done = 0;
  for (const Part& part : parts) {
    const size_t start = part.extent.start - offset;
    const size_t length = part.extent.size();
    const bool by_neighbours = streaming ? part.fragment : offset == 0;
    std::memset(into.data() + done, 0, start - std::min(start, done));
    read_extent(store, part.pin, part.extent, into.subspan(start, length),
                by_neighbours ? follow_neighbours(*state_, part) : advice.access, &state_->runs);
    done = start + length;
  }
  std::memset(into.data() + done, 0, into.size() - done);
  return into.size();
}

std::optional<FileRange> Tree::next_data(InodeId id, uint64_t offset) const {
  return state_->with_inode(id, [&](const TreeView& tree, const Inode& file) {
    check_is_file(file);
    std::optional<FileRange> run;
    // Most runs are short, so the pages grow.
    for (uint64_t from = offset, limit = 2; from < file.size && (!run || limit <= kStepRecords);) {
      const ExtentPage page = tree.extents(file.id, from, file.size, limit);
      for (const Extent& extent : page.extents) {
        if (!run) run = FileRange{std::max(offset, extent.start), 0};
        if (extent.start > run->offset + run->length) return run;
        run->length = std::min(file.size, extent.end()) - run->offset;
      }
      from = page.end;
      limit = std::min<uint64_t>(2 * limit, 2 * kStepRecords);
    }
    return run;
  });
}

}  // namespace mendfs
