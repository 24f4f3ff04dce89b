#include "fs/tree/history/history_rules.h"

#include <algorithm>

#include "base/random.h"
#include "fs/tree/extents.h"
#include "fs/tree/history/tree_view.h"
#include "fs/tree/history/versions.h"

namespace mendfs {
namespace {

// One that is too high costs only some versions, and no later snapshot's may be lower.
uint64_t guess_next_id(const View& view, uint32_t line, uint32_t number) {
  for (const Snapshot& later : snapshots_of_line(view, line)) {
    if (later.number > number) return later.next_id;
  }
  uint64_t next_id = std::max(load_line(view, line).next_id, raw(kRootInode) + 1);
  // The inodes of the head, and those that only versions are left of.
  for (const std::string& start : {std::string(), key_in(Table::version).take()}) {
    view.scan(start + key_in(Table::inode).take(),
              start + key_of(Table::inode, id_under(line, next_id)),
              [&](std::string_view key, std::string_view) {
                const InodeId id{id_in_key(key.substr(start.size()))};
                if (number_in(id) == line) next_id = local_id(id) + 1;
                return number_in(id) == line;
              });
  }
  return next_id;
}

void follow_snapshot(Txn& txn, const Snapshot& snapshot) {
  HistoryTotals totals = load_history_totals(txn);
  totals.next_number = std::max(totals.next_number, snapshot.number + 1);
  save_history_totals(txn, totals);
  Line line = load_line(txn, snapshot.line);
  if (line.newest >= snapshot.number) return;
  line.newest = snapshot.number;
  line.next_id = snapshot.next_id;
  line.changed = true;
  line.restoring = line.restoring || line.number != kOwnLine;  // Its head may be half received.
  line.receiving.clear();
  save_line(txn, line);
}

// What it has kept is still there, so it comes back under another name.
Finding check_has_record(const View& view, uint32_t line, uint32_t number) {
  if (number <= line || find_snapshot(view, number)) return std::nullopt;
  return Fault{fmt::format("snapshot {} has no record", number), [=](Txn& txn) {
                 Snapshot snapshot{.number = number,
                                   .line = line,
                                   .name = fmt::format("recovered-{}", number),
                                   .guid = {random_u64(), random_u64()},
                                   .next_id = guess_next_id(txn, line, number),
                                   .incomplete = true};
                 while (find_snapshot(txn, snapshot.name)) snapshot.name += '_';
                 save_snapshot(txn, snapshot);
                 follow_snapshot(txn, snapshot);
               }};
}

// Empty if nothing is wrong. A file of very many extents is left to the checks of those.
std::string_view find_flaw(const TreeView& tree, const Version& version, const std::string& value) {
  if (table_of(version.key) == Table::entry) {
    const Entry entry = decode_entry(version.key, value);
    if (find_cookie(tree, entry.directory, entry.cookie) != entry)
      return "a name is indexed wrongly";
    if (!find_inode(tree, entry.id)) return "a name has no inode";
  }
  if (table_of(version.key) != Table::inode) return {};
  const Inode inode = decode_inode(InodeId{id_in_key(version.key)}, value);
  if (!inode.is_file()) return {};
  const ExtentPage page = tree.extents(inode.id, 0, kMaxFileBytes, kStepRecords);
  const bool whole = page.end < kMaxFileBytes || bytes_in(page.extents) == inode.stored_bytes;
  return whole ? "" : "a file lacks extents";
}

}  // namespace

Finding check_line(const View& view, const Record& record) {
  const Line line = decode_line(record.key, record.value);
  if (Finding fault = check_has_record(view, line.number, line.newest)) return fault;
  if (line.shift == 0) {
    if (Finding fault = check_has_record(view, line.number, line.target)) return fault;
  }
  if (line.number < load_history_totals(view).next_number) return std::nullopt;
  return Fault{fmt::format("line {} has a number that was not given out", line.number),
               [number = line.number](Txn& txn) {
                 save_history_totals(txn, {number + 1, load_history_totals(txn).held_bytes});
               }};
}

Finding check_snapshot(const View& view, const Record& record) {
  const auto snapshot = try_decode(decode_snapshot, record);
  if (!snapshot) return stray(record, "the record of a snapshot is malformed");
  if (snapshot->number < load_history_totals(view).next_number &&
      snapshot->number <= load_line(view, snapshot->line).newest) {
    return std::nullopt;
  }
  return Fault{fmt::format("the snapshot '{}' is not counted", snapshot->name),
               [found = *snapshot](Txn& txn) { follow_snapshot(txn, found); }};
}

Finding check_kept_record(const View& view, const Record& record) {
  IndexedChange change{.key = record.key};
  if (table_of(record.key) == Table::dead_extent) {
    change.tag = decode_extent(record.key, record.value).death;
  } else if (const auto version = try_decode(decode_version, record)) {
    change = {version->tag, version->key};
  } else {
    return stray(record, "a version of a record is malformed");
  }
  const uint32_t line = number_in(InodeId{id_in_key(change.key)});
  if (Finding fault = check_has_record(view, line, change.tag)) return fault;
  const std::string key = change_key(change.key, change.tag);
  if (view.get(key)) return std::nullopt;
  return Fault{fmt::format("a change to inode {} is not indexed", id_in_key(change.key)),
               [key](Txn& txn) { txn.put(key, ""); }};
}

Finding check_change(const View& view, const Record& record) {
  const auto decode = [](std::string_view key, std::string_view) { return decode_change(key); };
  if (const auto change = try_decode(decode, record)) {
    const bool extent = table_of(change->key) == Table::dead_extent;
    if (view.get(extent ? change->key : version_key(change->key, change->tag))) return std::nullopt;
  }
  return stray(record, "the index of changes has a stray entry");
}

Finding check_version(const View& view, const Record& record) {
  const Version version = decode_version(record.key, record.value);
  std::optional<Snapshot> snapshot = find_snapshot(view, version.tag);
  if (!version.value || !snapshot || snapshot->deleted || snapshot->incomplete) return std::nullopt;
  const std::string_view flaw = find_flaw(TreeView(view, snapshot), version, *version.value);
  if (flaw.empty()) return std::nullopt;
  // Earlier ones may see the same records.
  return Fault{fmt::format("the snapshot '{}' is incomplete: {}", snapshot->name, flaw),
               [last = *snapshot](Txn& txn) {
                 for (Snapshot& each : snapshots_of_line(txn, last.line)) {
                   each.incomplete = each.incomplete || each.number <= last.number;
                   save_snapshot(txn, each);
                 }
               }};
}

Count held_bytes_count() {
  return {"the bytes that snapshots hold",
          key_in(Table::dead_extent).take(),
          [](std::string_view key, std::string_view value) {
            return decode_extent(key, value).stored_share();
          },
          [](const View& view) { return load_history_totals(view).held_bytes; },
          [](Txn& txn, uint64_t sum) {
            save_history_totals(txn, {load_history_totals(txn).next_number, sum});
          },
          key_of(Table::extent, id_under(1, 0))};
}

}  // namespace mendfs
