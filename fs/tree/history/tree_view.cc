#include "fs/tree/history/tree_view.h"

#include <algorithm>
#include <deque>
#include <utility>

#include "fs/tree/extents.h"
#include "fs/tree/history/versions.h"

namespace mendfs {
namespace {

// For each key of a prefix in turn, the version that a snapshot sees.
class VersionCursor {
 public:
  VersionCursor(const View& view, uint32_t number, std::string_view prefix, std::string_view from)
      : view_(view),
        number_(number),
        prefix_(key_in(Table::version).bytes(prefix).take()),
        from_(from) {}

  // Null after the last.
  const Version* front() {
    if (ready_.empty() && !ended_) read_more();
    return ready_.empty() ? nullptr : &ready_.front();
  }
  Version take() {
    Version version = std::move(ready_.front());
    ready_.pop_front();
    return version;
  }

 private:
  void read_more() {
    view_.scan(prefix_, key_in(Table::version).bytes(from_).take(),
               [&](std::string_view key, std::string_view value) {
                 Version version = decode_version(key, value);
                 if (version.key < from_ || version.tag < number_) return true;
                 from_ = key_after(version.key);
                 ready_.push_back(std::move(version));
                 return ready_.size() < batch_;
               });
    ended_ = ready_.size() < batch_;
    batch_ = std::min(2 * batch_, kStepRecords);
  }

  const View& view_;
  uint32_t number_;
  std::string prefix_;
  std::string from_;
  std::deque<Version> ready_;
  size_t batch_ = 4;
  bool ended_ = false;
};

std::vector<FileRange> holes_in(const ExtentPage& page, uint64_t start) {
  return uncovered(page.extents, start, page.end);
}

// Dead extents overlap each other, so one that ends later may start earlier, but not in an earlier
// cell.
ExtentPage find_dead(const View& view, uint32_t number, InodeId id, uint64_t start, uint64_t end,
                     size_t limit) {
  ExtentPage page{.end = end};
  size_t visited = 0;
  view.scan(key_of(Table::dead_extent, id), dead_extent_key(id, start + 1, 0),
            [&](std::string_view key, std::string_view value) {
              const Extent extent = decode_extent(key, value);
              const uint64_t cell = extent.start - extent.start % kDeadCellBytes;
              const bool seen = extent.is_seen_by(number);
              if ((seen ? extent.start : cell) >= end) return false;
              if (seen) page.extents.push_back(extent);
              const uint64_t reached =
                  std::max(cell, page.extents.empty() ? 0 : page.extents.back().end());
              if (++visited < limit || reached <= start) return reached < end;
              page.end = std::min(reached, end);
              return false;
            });
  return page;
}

// Only a salvage leaves extents that overlap.
void put_in_order(ExtentPage& page) {
  std::ranges::stable_sort(page.extents, {}, &Extent::start);
  std::vector<Extent> apart;
  for (const Extent& extent : page.extents) {
    const uint64_t from = apart.empty() ? 0 : apart.back().end();
    if (extent.start < page.end && extent.end() > from)
      apart.push_back(extent.clip(from, kMaxFileBytes));
  }
  page.extents = std::move(apart);
}

ExtentPage find_seen(const View& view, uint32_t number, InodeId id, uint64_t start, uint64_t end,
                     size_t limit) {
  ExtentPage page{find_extents(view, id, start, end, limit), end};
  if (page.extents.size() == limit) page.end = std::min(end, page.extents.back().end());
  if (number == 0) return page;
  std::erase_if(page.extents, [&](const Extent& extent) { return !extent.is_seen_by(number); });
  const std::vector<FileRange> holes = holes_in(page, start);
  if (holes.empty()) return page;
  const uint64_t holes_end = holes.back().offset + holes.back().length;
  const ExtentPage dead = find_dead(view, number, id, holes.front().offset, holes_end, limit);
  if (dead.end < holes_end) page.end = dead.end;
  page.extents.insert(page.extents.end(), dead.extents.begin(), dead.extents.end());
  put_in_order(page);
  return page;
}

// Turns the holes into bytes that read as EIO.
void mark_holes(ExtentPage& page, const Inode& file, uint64_t start, size_t limit) {
  constexpr uint64_t kLongest = uint64_t{1} << 31;
  for (const FileRange hole : uncovered(page.extents, start, std::min(page.end, file.size))) {
    const uint64_t end = hole.offset + hole.length;
    for (uint64_t at = hole.offset; at < std::min(end, page.end); at += kLongest) {
      const auto length = static_cast<uint32_t>(std::min(end - at, kLongest));
      page.extents.push_back({.id = file.id,
                              .start = at,
                              .location = {kNoStripe, 0, length},
                              .birth = kMostNumbers - 1});
      if (page.extents.size() >= limit) page.end = at + length;
    }
  }
  put_in_order(page);
}

}  // namespace

TreeView::TreeView(const View& view, std::optional<Snapshot> snapshot)
    : view_(view), snapshot_(std::move(snapshot)) {}

TreeView TreeView::holding(const View& view, InodeId shown) {
  const uint32_t number = number_in(shown);
  if (number != kOwnLine) {
    std::optional<Snapshot> snapshot = find_snapshot(view, number);
    if (!snapshot || snapshot->deleted) fail(ESTALE, "the snapshot has been deleted");
    return {view, std::move(snapshot)};
  }
  const Line line = load_line(view, kOwnLine);
  TreeView tree(view, line.restoring ? find_snapshot(view, line.target) : std::nullopt);
  if (tree.snapshot_) tree.shift_ = line.shift;
  return tree;
}

InodeId TreeView::stored(InodeId shown) const {
  if (!snapshot_) return shown;
  if (local_id(shown) == raw(kRootInode)) return root_of(snapshot_->line);
  // The ids that a rollback has replaced become 0, which no inode has.
  const uint64_t shift = std::min(shift_.value_or(0), local_id(shown));
  return id_under(snapshot_->line, local_id(shown) - shift);
}

InodeId TreeView::shown(InodeId stored) const {
  if (!snapshot_) return stored;
  if (!shift_) return id_under(snapshot_->number, local_id(stored));
  return shifted(stored, *shift_);
}

bool TreeView::is_too_new(std::string_view key) const {
  return snapshot_ && id_in_key(key) >= raw(id_under(snapshot_->line, snapshot_->next_id));
}

std::optional<std::string> TreeView::get(std::string_view key) const {
  if (!snapshot_) return view_.get(key);
  if (is_too_new(key)) return std::nullopt;
  auto version = find_version(view_, key, snapshot_->number);
  return version ? std::move(version->value) : view_.get(key);
}

void TreeView::scan(std::string_view prefix, std::string_view from, const Visitor& visit) const {
  if (!snapshot_) return view_.scan(prefix, from, visit);
  const std::string first = std::max({std::string(from), std::string(prefix),
                                      key_of(table_of(prefix), id_under(snapshot_->line, 0))});
  VersionCursor versions(view_, snapshot_->number, prefix, first);
  bool going = true;
  const auto offer = [&](std::string_view key, std::optional<std::string_view> value) {
    going = !is_too_new(key) && (!value || visit(key, *value));
  };
  const auto offer_version = [&] {
    const Version version = versions.take();
    offer(version.key, version.value);
  };
  view_.scan(prefix, first, [&](std::string_view key, std::string_view value) {
    while (going && versions.front() != nullptr && versions.front()->key < key) offer_version();
    if (!going) return false;
    const Version* version = versions.front();
    version != nullptr && version->key == key ? offer_version() : offer(key, value);
    return going;
  });
  while (going && versions.front() != nullptr) offer_version();
}

ExtentPage TreeView::extents(InodeId id, uint64_t start, uint64_t end, size_t limit) const {
  const uint32_t number = snapshot_ ? snapshot_->number : 0;
  ExtentPage page = find_seen(view_, number, id, start, end, limit);
  if (!snapshot_ || !snapshot_->incomplete || holes_in(page, start).empty()) return page;
  const std::optional<Inode> file = find_inode(*this, id);
  if (!file || !file->is_file()) return page;
  if (bytes_in(find_seen(view_, number, id, 0, kMaxFileBytes, SIZE_MAX).extents) !=
      file->stored_bytes) {
    mark_holes(page, *file, start, limit);
  }
  return page;
}

}  // namespace mendfs
