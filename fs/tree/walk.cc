#include "fs/tree/walk.h"

#include <algorithm>
#include <map>
#include <set>

#include "fs/tree/history/tree_view.h"
#include "fs/tree/maintenance.h"

namespace mendfs {
namespace {

constexpr size_t kAmplePaths = 100'000;

std::vector<std::string> paths_in(const View& view, const Snapshot& snapshot, InodeId id) {
  const TreeView tree(view, snapshot);
  const std::string prefix = key_of(Table::back_link, id);
  std::vector<std::string> paths;
  for (const Record& link : read_records(tree, prefix, prefix, SIZE_MAX)) {
    if (const auto path = path_of(tree, follow_back_link(tree, link.key)))
      paths.push_back(fmt::format("{}/{}/{}", kSnapshotsName, snapshot.name, *path));
  }
  return paths;
}

}  // namespace

std::optional<std::string> path_of(const RecordView& view, std::optional<Entry> entry) {
  std::string path;
  std::set<InodeId> seen;
  for (; entry && seen.insert(entry->directory).second;
       entry = first_name(view, entry->directory)) {
    path.insert(0, path.empty() ? entry->name : entry->name + '/');
    if (local_id(entry->directory) == raw(kRootInode)) return path;
  }
  return std::nullopt;
}

bool walk(MetaStore& meta, std::string_view prefix, const RecordVisitor& visit,
          const std::function<bool(uint64_t)>& between, std::string_view first) {
  std::string from(std::max(prefix, first));
  for (size_t visited = kStepRecords; visited == kStepRecords;) {
    visited = 0;
    with_view(meta, [&](const View& view) {
      view.scan(prefix, std::string(from), [&](std::string_view key, std::string_view value) {
        visit(view, key, value);
        from.assign(key).push_back('\0');
        return ++visited < kStepRecords;
      });
    });
    if (between && !between(visited)) return false;
  }
  return true;
}

void for_each_held_extent(MetaStore& meta, const std::function<void(const Extent&)>& visit) {
  const auto decode = [&](const View&, std::string_view key, std::string_view value) {
    visit(decode_extent(key, value));
  };
  walk(meta, key_in(Table::dead_extent).take(), decode);
  walk(meta, key_in(Table::extent).take(), decode, {}, key_of(Table::extent, id_under(1, 0)));
}

std::optional<Entry> first_name(const RecordView& view, InodeId id) {
  const std::string prefix = key_of(Table::back_link, id);
  const auto links = read_records(view, prefix, prefix, 1);
  return links.empty() ? std::nullopt : follow_back_link(view, links[0].key);
}

std::vector<std::string> paths_of(MetaStore& meta, InodeId id) {
  if (id == kRootInode) return {"."};
  std::vector<std::string> paths;
  walk(meta, key_of(Table::back_link, id),
       [&](const View& view, std::string_view key, std::string_view) {
         if (auto path = path_of(view, follow_back_link(view, key))) {
           paths.push_back(std::move(*path));
         }
       });
  return paths;
}

std::vector<std::string> paths_holding(MetaStore& meta, const std::vector<Extent>& extents) {
  if (extents.empty()) return {};
  std::map<InodeId, std::vector<Extent>> files;
  for (const Extent& extent : extents) files[extent.id].push_back(extent);
  std::vector<Snapshot> snapshots = with_view(meta, read_snapshots);
  std::ranges::reverse(snapshots);
  std::set<std::string> paths;
  const auto add = [&](const std::vector<std::string>& more) {
    paths.insert(more.begin(), more.end());
  };
  for (const auto& file : files) {
    if (!std::ranges::all_of(file.second, &Extent::is_held)) add(paths_of(meta, file.first));
    for (const Snapshot& snapshot : snapshots) {
      const auto seen = [&](const Extent& extent) { return extent.is_seen_by(snapshot.number); };
      if (snapshot.deleted || snapshot.line != number_in(file.first) ||
          std::ranges::none_of(file.second, seen)) {
        continue;
      }
      add(with_view(meta, [&](const View& view) { return paths_in(view, snapshot, file.first); }));
      if (paths.size() > kAmplePaths) break;
    }
  }
  return {paths.begin(), paths.end()};
}

std::vector<std::string> paths_touching(Store& store, const std::vector<Location>& locations) {
  std::map<StripeId, std::vector<Location>> by_stripe;
  for (const Location& location : locations) {
    if (location.length > 0) by_stripe[location.stripe].push_back(location);
  }
  std::vector<Extent> touched;
  for (const auto& stripe : by_stripe) {
    walk(store.meta(), key_of(Table::reverse, stripe.first),
         [&](const View&, std::string_view key, std::string_view value) {
           const Extent extent = decode_reverse(key, value);
           const auto overlaps = [&](const Location& range) {
             return range.offset < extent.stripe_end() &&
                    extent.location.offset < uint64_t{range.offset} + range.length;
           };
           if (std::any_of(stripe.second.begin(), stripe.second.end(), overlaps)) {
             touched.push_back(extent);
           }
         });
  }
  return paths_holding(store.meta(), touched);
}

std::vector<std::string> paths_with_gaps(Store& store) {
  return paths_touching(store, {{kNoStripe, 0, UINT32_MAX}});
}

}  // namespace mendfs
