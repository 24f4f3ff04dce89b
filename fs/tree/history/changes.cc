#include "fs/tree/history/changes.h"

#include <algorithm>
#include <ranges>

#include "fs/tree/extents.h"
#include "fs/tree/history/versions.h"
#include "fs/tree/walk.h"

namespace mendfs {
namespace {

constexpr size_t kChangesPerHold = 128;

using ChangeVisitor = std::function<bool(const RecordChange&)>;

// The keys in [from, end). Clearing away a snapshot hands its changes to the one before it, so
// going from the newest to the oldest misses none.
std::vector<std::string> changed_keys(MetaStore& meta, uint32_t line, uint32_t first_tag,
                                      uint32_t end_tag, std::string_view from,
                                      std::string_view end) {
  std::vector<Snapshot> snapshots =
      with_view(meta, [&](const View& view) { return snapshots_of_line(view, line); });
  std::ranges::reverse(snapshots);
  std::vector<std::string> keys;
  const auto settle = [&] {
    std::ranges::sort(keys);
    keys.erase(std::unique(keys.begin(), keys.end()), keys.end());
  };
  size_t settled = kStepRecords;
  for (const Snapshot& snapshot : snapshots) {
    if (snapshot.number < first_tag || snapshot.number >= end_tag) continue;
    walk(meta, changes_prefix(line, snapshot.number) + from.front(),
         [&](const View&, std::string_view key, std::string_view) {
           IndexedChange change = decode_change(key);
           if (from <= change.key && change.key < end) keys.push_back(std::move(change.key));
         });
    if (keys.size() < 2 * settled) continue;
    settle();
    settled = std::max(settled, keys.size());
  }
  settle();
  return keys;
}

bool visit_keys(MetaStore& meta, const Interval& interval, std::span<const std::string> keys,
                const ChangeVisitor& visit) {
  while (!keys.empty()) {
    const auto batch = keys.first(std::min(keys.size(), kChangesPerHold));
    keys = keys.subspan(batch.size());
    std::vector<RecordChange> changes;
    with_view(meta, [&](const View& view) {
      const TreeView before(view, interval.from);
      const TreeView after(view, interval.to);
      for (const std::string& key : batch.subspan(changes.size())) {
        RecordChange change{key, before.get(key), after.get(key)};
        changes.push_back(std::move(change));
      }
    });
    for (const RecordChange& change : changes) {
      if ((change.before || change.after) && !visit(change)) return false;
    }
  }
  return true;
}

void visit_new(MetaStore& meta, const Interval& interval, std::string from,
               const ChangeVisitor& visit) {
  const std::string prefix = from.substr(0, 1);
  for (;;) {
    std::vector<Record> records = with_view(meta, [&](const View& view) {
      return read_records(TreeView(view, interval.to), prefix, from, kStepRecords);
    });
    for (Record& record : records) {
      if (number_in(InodeId{id_in_key(record.key)}) != interval.line) return;
      if (!visit({record.key, std::nullopt, std::move(record.value)})) return;
    }
    if (records.size() < kStepRecords) return;
    from = key_after(records.back().key);
  }
}

}  // namespace

void for_each_change(MetaStore& meta, const Interval& interval, Table table, std::string_view from,
                     const ChangeVisitor& visit) {
  const std::string first = std::max(std::string(from), key_of(table, id_under(interval.line, 0)));
  if (table_of(first) != table) return;
  const std::string first_new =
      key_of(table, id_under(interval.line, interval.from ? interval.from->next_id : 0));
  if (interval.from && first < first_new) {
    const std::vector<std::string> keys =
        changed_keys(meta, interval.line, interval.from->number,
                     interval.to ? interval.to->number : kMostNumbers, first, first_new);
    if (!visit_keys(meta, interval, keys, visit)) return;
  }
  visit_new(meta, interval, std::max(first, first_new), visit);
}

ContentChanges content_changes(const View& view, const Interval& interval, const Inode& after,
                               uint64_t start) {
  const ExtentPage now =
      TreeView(view, interval.to).extents(after.id, start, after.size, kStepRecords);
  ContentChanges changes{.end = now.end};
  uint32_t least_birth = 0;
  const TreeView earlier(view, interval.from);
  const auto before = interval.from ? find_inode(earlier, after.id) : std::nullopt;
  if (interval.from && before && before->links > 0 && before->is_file()) {
    least_birth = interval.from->number;
    const uint64_t old_end = std::min(now.end, before->size);
    const ExtentPage then = earlier.extents(after.id, start, old_end, kStepRecords);
    if (then.end < old_end) changes.end = then.end;
    for (const Extent& old : then.extents) {
      const std::vector<FileRange> holes =
          uncovered(now.extents, std::max(start, old.start), std::min(then.end, old.end()));
      changes.punched.insert(changes.punched.end(), holes.begin(), holes.end());
    }
  }
  for (const Extent& extent : now.extents) {
    if (extent.birth >= least_birth && extent.start < changes.end)
      changes.written.push_back(extent.clip(start, changes.end));
  }
  return changes;
}

}  // namespace mendfs
