// A snapshot shares most records with the live tree, and so its losses and their repair. What it
// has kept for itself is stored once, but for the extents.

#include <algorithm>

#include "fs/salvage/mending.h"
#include "fs/tree/history/history_rules.h"
#include "fs/tree/history/versions.h"

namespace mendfs {
namespace {

constexpr int kMostMendsPerRecord = 4;

// Whether something may be gone that no twin brings back.
bool may_lack_records(const Mending& mending) {
  const auto lost = [&](Table table) { return mending.touches_gap(key_in(table).take()); };
  return lost(Table::version) || lost(Table::inode) || lost(Table::xattr) ||
         (lost(Table::entry) && lost(Table::cookie)) ||
         (lost(Table::reverse) && (lost(Table::extent) || lost(Table::dead_extent)));
}

}  // namespace

void mend_snapshots(Txn& txn, Mending& mending, std::vector<std::string>& findings) {
  if (mending.gaps.ranges.empty() || !has_history(txn)) return;
  // The older copy may show versions that have since been cleared away, or handed on.
  for_each_record(txn, Table::version, [&](const Record& record) {
    if (mending.is_certain(record.key)) return;
    const Version version = decode_version(record.key, record.value);
    const std::string twin = change_key(version.key, version.tag);
    if (mending.is_certain(twin) && !pin_record(txn, mending, twin)) txn.erase(record.key);
  });
  const auto apply = [&](Table table, Finding (*rule)(const View&, const Record&)) {
    for_each_record(txn, table, [&](const Record& record) {
      for (int round = 0; round < kMostMendsPerRecord && txn.get(record.key); ++round) {
        const Finding fault = rule(txn, record);
        if (!fault) return;
        fault->mend(txn);
      }
    });
  };
  apply(Table::snapshot, check_snapshot);
  apply(Table::line, check_line);
  apply(Table::version, check_kept_record);

  if (mending.touches_gap(key_in(Table::snapshot).take())) {
    findings.emplace_back(
        "the list of snapshots may be out of date, and one may now be named recovered-N");
  }
  if (!may_lack_records(mending)) return;
  for (Snapshot& snapshot : read_snapshots(txn)) {
    if (snapshot.deleted) continue;
    snapshot.incomplete = true;
    save_snapshot(txn, snapshot);
    findings.push_back(fmt::format("/{}/{}: it may lack files, or show later names and attributes",
                                   kSnapshotsName, snapshot.name));
  }
}

void abandon_receives(Txn& txn, const Mending& mending) {
  // An older record of a line may not know of its receive.
  const bool doubtful = mending.touches_gap(key_in(Table::line).take());
  for (Line& line : read_lines(txn)) {
    if (line.number == kOwnLine || (line.receiving.empty() && !doubtful)) continue;
    line.restoring = true;
    line.receiving.clear();
    save_line(txn, line);
  }
}

}  // namespace mendfs
