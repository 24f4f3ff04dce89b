#include "fs/tree/walk.h"

#include <algorithm>
#include <set>

#include "fs/tree/maintenance.h"

namespace mendfs {
namespace {

std::optional<std::string> path_of(const View& view, std::optional<Entry> entry) {
  std::string path;
  std::set<InodeId> seen;
  for (; entry && seen.insert(entry->directory).second;
       entry = first_name(view, entry->directory)) {
    path.insert(0, path.empty() ? entry->name : entry->name + '/');
    if (entry->directory == kRootInode) return path;
  }
  return std::nullopt;
}

}  // namespace

bool walk(MetaStore& meta, std::string_view prefix, const RecordVisitor& visit,
          const std::function<bool(uint64_t)>& between) {
  std::string from(prefix);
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

std::optional<Entry> first_name(const View& view, InodeId id) {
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

std::vector<std::string> paths_touching(Store& store, const std::vector<Location>& locations) {
  std::map<StripeId, std::vector<Location>> by_stripe;
  for (const Location& location : locations) {
    if (location.length > 0) by_stripe[location.stripe].push_back(location);
  }
  std::set<InodeId> files;
  for (const auto& stripe : by_stripe) {
    walk(store.meta(), key_of(Table::reverse, stripe.first),
         [&](const View&, std::string_view key, std::string_view value) {
           const Extent extent = decode_reverse(key, value);
           const auto overlaps = [&](const Location& range) {
             return range.offset < extent.stripe_end() &&
                    extent.location.offset < uint64_t{range.offset} + range.length;
           };
           if (std::any_of(stripe.second.begin(), stripe.second.end(), overlaps)) {
             files.insert(extent.id);
           }
         });
  }
  std::set<std::string> paths;
  for (const InodeId id : files) {
    for (std::string& path : paths_of(store.meta(), id)) paths.insert(std::move(path));
  }
  return {paths.begin(), paths.end()};
}

std::vector<std::string> paths_with_gaps(Store& store) {
  return paths_touching(store, {{kNoStripe, 0, UINT32_MAX}});
}

}  // namespace mendfs
