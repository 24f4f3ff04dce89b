#include "fs/salvage/salvage.h"

#include "base/text.h"
#include "fs/log/core.h"
#include "fs/log/inventory.h"
#include "fs/log/store.h"
#include "fs/meta/disk_tasks.h"
#include "fs/salvage/mending.h"
#include "fs/tree/history/catalog.h"
#include "fs/tree/maintenance.h"
#include "fs/tree/walk.h"

namespace mendfs {
namespace {

constexpr size_t kMostNamedFiles = 1000;

std::string describe_time(int64_t time, int64_t now) {
  if (time == 0) return "of an unknown time";
  const uint64_t age = time < now ? static_cast<uint64_t>(now) - static_cast<uint64_t>(time) : 0;
  std::string old = counted(age, "second");
  if (age >= 120) old = counted(age / 60, "minute");
  if (age >= 7200) old = counted(age / 3600, "hour");
  if (age >= 172800) old = counted(age / 86400, "day");
  return fmt::format("of {}, and {} old", format_time(time), old);
}

std::string describe_gap(const KeyRange& gap) {
  static const std::vector<std::pair<Table, const char*>> kTables = {
      {Table::stripe, "stripes"}, {Table::tail, "recent file data"},
      {Table::entry, "names"},    {Table::extent, "extents"},
      {Table::inode, "inodes"},   {Table::xattr, "extended attributes"}};
  std::string what;
  for (const auto& [table, name] : kTables) {
    if (touches({gap}, key_in(table).take())) what += fmt::format("{}, ", name);
  }
  return fmt::format("some records are in no copy of the metadata: {}",
                     what.empty() ? "indexes or counters" : what.substr(0, what.size() - 2));
}

// The tree's own rules restore all that follows from the records that are left.
void apply_rules(Members& members, MetaStore& meta) {
  Store store(members, meta, {.background = false});
  store.mender().check_counters(true);
  constexpr int kMostPasses = 3;
  for (int pass = 0; pass < kMostPasses && check_tree(store, true).repaired > 0; ++pass) {
  }
  store.mender().save_counters();
}

void name_files(MetaStore& meta, const Mending& mending, SalvageReport& report) {
  size_t named = 0;
  for (const auto& [id, what] : mending.covered) {
    if (named == kMostNamedFiles) {
      report.findings.push_back(fmt::format("the lost records covered {} in all",
                                            counted(mending.covered.size(), "file")));
      return;
    }
    if (number_in(id) != kOwnLine) continue;
    for (const std::string& path : paths_of(meta, id)) {
      report.findings.push_back(fmt::format("/{}: {}", path == "." ? "" : path, what));
    }
    ++named;
  }
}

}  // namespace

void look_for_newer_shards(Members& members, MetaStore& meta) {
  const StoreRecord record = StoreRecord::load(View(meta));
  for (const auto& disk : online_disks(members)) {
    try {
      for (const ShardName name : list_shards(*disk, record.horizon())) {
        if (!examine_shard(*disk, members, name)) continue;
        return meta.note_older(
            fmt::format("{}/{} is newer than the metadata", disk->path(), name.path()));
      }
    } catch (const Error& error) {
      rethrow_shortage(error);
    }
  }
}

std::string describe_loss(const Members& members, const MetaLoss& loss) {
  std::string text = loss.cause + ".";
  if (!loss.older) return text;
  return fmt::format("{} The newest state that is left is {}. Later changes are not in it.", text,
                     describe_time(loss.time, members.options().time->unix_seconds()));
}

SalvageReport salvage_metadata(Members& members, MetaStore& meta) {
  SalvageReport report;
  meta.salvage([&](const Gaps& gaps) {
    Mending mending{members, gaps};
    {
      Txn txn(meta);
      txn.mending = true;
      refresh_gaps(txn, mending);
      mend_snapshots(txn, mending, report.findings);
      if (!gaps.ranges.empty()) mend_files(txn, mending);
      mend_stripes(txn, mending);
    }
    for (const KeyRange& gap : gaps.ranges) report.findings.push_back(describe_gap(gap));
    if (gaps.ranges.empty()) {
      Store(members, meta, {.background = false}).mender().check_counters(true);
    } else {
      apply_rules(members, meta);
      Txn txn(meta);
      abandon_receives(txn, mending);
    }
    name_files(meta, mending, report);
  });
  report.summary = describe_loss(members, meta.loss());
  return report;
}

}  // namespace mendfs
