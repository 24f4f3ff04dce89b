#include "fs/tree/history/reaper.h"

#include <map>
#include <utility>

#include "fs/tree/history/versions.h"

namespace mendfs {
namespace {

// Each takes several reads, and a cold one starts the step again.
constexpr size_t kReapedPerStep = 128;

}  // namespace

Reaper::Reaper(Store& store, Snapshot victim, std::optional<Snapshot> heir)
    : store_(&store), victim_(std::move(victim)), heir_(std::move(heir)) {}

std::optional<Reaper> Reaper::find_work(Store& store) {
  std::map<uint32_t, std::optional<Snapshot>> last_of_line;
  for (const Snapshot& snapshot : with_view(store.meta(), read_snapshots)) {
    if (snapshot.deleted) return Reaper(store, snapshot, last_of_line[snapshot.line]);
    last_of_line[snapshot.line] = snapshot;
  }
  return std::nullopt;
}

// Writers add to the changes of the newest snapshot, so it goes only with the last of them.
bool Reaper::step() {
  std::optional<std::string> next = with_txn(store_->meta(), [&](Txn& txn) {
    const std::vector<Record> changes =
        read_records(txn, changes_prefix(victim_.line, victim_.number), from_, kReapedPerStep);
    for (const Record& record : changes) {
      const std::string key = decode_change(record.key).key;
      table_of(key) == Table::dead_extent ? pass_on_extent(txn, key) : pass_on_version(txn, key);
      txn.erase(record.key);
    }
    std::optional<std::string> from;
    if (changes.size() == kReapedPerStep) {
      from = key_after(changes.back().key);
    } else if (!from_.empty()) {
      from = "";
    } else {
      finish(txn);
    }
    return from;
  });
  from_ = next.value_or("");
  return next.has_value();
}

void Reaper::pass_on_version(Txn& txn, const std::string& key) const {
  const std::string place = version_key(key, victim_.number);
  const auto value = txn.get(place);
  if (!value) return;
  txn.erase(place);
  if (!heir_ || local_id(InodeId{id_in_key(key)}) >= heir_->next_id) return;
  const std::string heirs_place = version_key(key, heir_->number);
  const auto heirs = txn.get(heirs_place);
  const Version kept = decode_version(heirs_place, heirs.value_or(*value));
  if (!kept.value) {
    const auto next = find_version(txn, key, victim_.number);
    if (!(next ? next->value : txn.get(key))) return erase_version(txn, key, heir_->number);
  }
  if (!heirs) save_version(txn, kept);
}

void Reaper::pass_on_extent(Txn& txn, const std::string& key) const {
  const auto value = txn.get(key);
  if (!value) return;
  Extent extent = decode_extent(key, *value);
  erase_extent(txn, extent);
  if (!heir_ || !extent.is_seen_by(heir_->number))
    return store_->log().release(txn, extent.charged());
  extent.death = heir_->number;
  save_extent(txn, extent);
}

void Reaper::finish(Txn& txn) const {
  erase_snapshot(txn, victim_.number);
  Line line = load_line(txn, victim_.line);
  if (line.newest != victim_.number) return;
  line.newest = heir_ ? heir_->number : 0;
  line.next_id = heir_ ? heir_->next_id : 0;
  save_line(txn, line);
}

}  // namespace mendfs
