#include "fs/tree/history/diff.h"

#include <algorithm>
#include <cerrno>
#include <iterator>
#include <map>
#include <set>
#include <tuple>
#include <utility>

#include "base/error.h"

namespace mendfs {
namespace {

using Kind = PathChange::Kind;
using Place = std::pair<InodeId, std::string>;  // A directory, and a name in it.

// An inode as one end of the interval has it.
class DiffSide {
 public:
  DiffSide(const View& view, const std::optional<Snapshot>& snapshot, InodeId id)
      : tree(view, snapshot), inode(find_inode(tree, id)) {
    if (inode && inode->links == 0) inode.reset();
    if (inode) places = places_of(id);
  }

  [[nodiscard]] std::string path(Place place) const {
    std::string text = "/" + place.second;
    for (std::set<InodeId> seen; local_id(place.first) != raw(kRootInode);) {
      const std::set<Place> above = places_of(place.first);
      if (above.empty() || !seen.insert(place.first).second) {
        fail(EIO, "the directory of '{}' has no path: run mendfs fsck", place.second);
      }
      place = *above.begin();
      text.insert(0, "/" + place.second);
    }
    return text;
  }

  [[nodiscard]] std::map<std::string, std::string> xattrs() const {
    std::map<std::string, std::string> all;
    if (inode->xattr_name_bytes == 0) return all;
    const std::string prefix = key_of(Table::xattr, inode->id);
    for (Record& record : read_records(tree, prefix, prefix, SIZE_MAX)) {
      all.emplace(std::move(record.key), std::move(record.value));
    }
    return all;
  }

  // Whether the file has these very bytes in this place.
  [[nodiscard]] bool has(const Extent& wanted) const {
    uint64_t at = wanted.start;
    for (Extent found : tree.extents(wanted.id, at, wanted.end()).extents) {
      found.birth = wanted.birth;
      found.death = wanted.death;
      const uint64_t end = std::min(found.end(), wanted.end());
      if (found.start > at || !(found.clip(at, end) == wanted.clip(at, end))) return false;
      at = end;
    }
    return at == wanted.end();
  }

  const TreeView tree;
  std::optional<Inode> inode;
  std::set<Place> places;

 private:
  [[nodiscard]] std::set<Place> places_of(InodeId id) const {
    if (local_id(id) == raw(kRootInode)) return {{id, ""}};
    std::set<Place> found;
    const std::string prefix = key_of(Table::back_link, id);
    for (const Record& link : read_records(tree, prefix, prefix, SIZE_MAX)) {
      if (const auto entry = follow_back_link(tree, link.key)) {
        found.emplace(entry->directory, entry->name);
      }
    }
    return found;
  }
};

bool attributes_differ(const DiffSide& before, const DiffSide& after) {
  const auto access = [](const Inode& inode) {
    return std::tie(inode.mode, inode.uid, inode.gid, inode.flags);
  };
  const auto contents = [](const Inode& inode) { return std::tie(inode.size, inode.mtime); };
  return access(*before.inode) != access(*after.inode) ||
         (!after.inode->is_directory() && contents(*before.inode) != contents(*after.inode)) ||
         before.xattrs() != after.xattrs();
}

// A program may set the times back. A rollback writes bytes that the earlier state had too.
bool bytes_differ(MetaStore& meta, const Interval& interval, InodeId id) {
  for (uint64_t start = 0;;) {
    std::optional<uint64_t> next;
    const bool differ = with_view(meta, [&](const View& view) {
      const DiffSide before(view, interval.from, id);
      const DiffSide after(view, interval.to, id);
      if (!after.inode) return false;
      const ContentChanges changes = content_changes(view, interval, *after.inode, start);
      if (changes.end < after.inode->size) next = changes.end;
      const auto was_hole = [&](FileRange range) {
        const uint64_t end = range.offset + range.length;
        for (uint64_t at = range.offset; at < end;) {
          const ExtentPage page = before.tree.extents(id, at, end, kStepRecords);
          if (!page.extents.empty()) return false;
          at = page.end;
        }
        return true;
      };
      return !std::ranges::all_of(changes.punched, was_hole) ||
             !std::ranges::all_of(changes.written, [&](auto& each) { return before.has(each); });
    });
    if (differ || !next) return differ;
    start = *next;
  }
}

std::vector<Place> places_only_in(const DiffSide& one, const DiffSide& other) {
  std::vector<Place> only;
  std::ranges::set_difference(one.places, other.places, std::back_inserter(only));
  return only;
}

struct InodeDiff {
  std::vector<PathChange> of_names;
  std::vector<PathChange> if_modified;
  bool modified = false;
};

InodeDiff compare_inode(const View& view, const Interval& interval, InodeId id) {
  const DiffSide before(view, interval.from, id);
  const DiffSide after(view, interval.to, id);
  InodeDiff diff;
  if (!before.inode && !after.inode) return diff;
  const uint32_t type = (after.inode ? after.inode : before.inode)->mode & S_IFMT;
  const std::vector<Place> lost = places_only_in(before, after);
  const std::vector<Place> gained = places_only_in(after, before);
  const size_t moved = std::min(lost.size(), gained.size());
  for (size_t i = 0; i < std::max(lost.size(), gained.size()); ++i) {
    if (i < moved) {
      diff.of_names.push_back({Kind::renamed, type, after.path(gained[i]), before.path(lost[i])});
    } else if (i < lost.size()) {
      diff.of_names.push_back({Kind::removed, type, before.path(lost[i]), ""});
    } else {
      diff.of_names.push_back({Kind::added, type, after.path(gained[i]), ""});
    }
  }
  if (!before.inode || !after.inode) return diff;
  diff.modified = attributes_differ(before, after);
  if (!diff.modified && !after.inode->is_file()) return diff;
  for (const PathChange& change : diff.of_names) {
    if (change.kind != Kind::renamed) continue;
    diff.if_modified.push_back({Kind::modified, type, change.path, change.old_path});
  }
  for (const Place& place : after.places) {
    if (!before.places.contains(place)) continue;
    diff.if_modified.push_back({Kind::modified, type, after.path(place), before.path(place)});
  }
  return diff;
}

}  // namespace

DiffPage diff_paths(MetaStore& meta, const Interval& interval, uint64_t start, size_t limit) {
  DiffPage page;
  const std::string from = key_of(Table::inode, id_under(interval.line, start));
  for_each_change(meta, interval, Table::inode, from, [&](const RecordChange& change) {
    const InodeId id{id_in_key(change.key)};
    if (page.changes.size() >= limit) {
      page.next = local_id(id);
      return false;
    }
    InodeDiff diff =
        with_view(meta, [&](const View& view) { return compare_inode(view, interval, id); });
    std::ranges::move(diff.of_names, std::back_inserter(page.changes));
    if (diff.modified || (!diff.if_modified.empty() && bytes_differ(meta, interval, id))) {
      std::ranges::move(diff.if_modified, std::back_inserter(page.changes));
    }
    return true;
  });
  return page;
}

}  // namespace mendfs
