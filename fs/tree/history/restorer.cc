#include "fs/tree/history/restorer.h"

#include <algorithm>
#include <array>

#include "fs/tree/extents.h"
#include "fs/tree/history/versions.h"
#include "fs/tree/reservations.h"
#include "fs/tree/state.h"

namespace mendfs {
namespace {

constexpr size_t kRestoredPerStep = 128;

// First the inodes that the target lacks are erased, table by table.
constexpr std::array kErasedTables = {Table::extent, Table::back_link, Table::cookie, Table::entry,
                                      Table::birth,  Table::xattr,     Table::inode};
// Then a target in another line is copied. One in the same line needs only its changes undone.
constexpr std::array kCopiedTables = {Table::inode, Table::birth, Table::xattr, Table::entry};

}  // namespace

// One Txn's worth. Its methods return whether their stage has more.
class Restorer::Step {
 public:
  Step(Tree::State& tree, Txn& txn, const Line& line, Position& at)
      : tree_(tree),
        txn_(txn),
        line_(line),
        at_(at),
        target_(find_snapshot(txn, line.number == kOwnLine ? line.target : line.newest)),
        past_(txn, target_) {
    if (!target_ && (line.number == kOwnLine || line.newest != 0)) {
      fail(EIO, "the snapshot to go back to has no record: run mendfs fsck --repair");
    }
    if (target_ && target_->line == line.number) own_ = &*target_;
  }

  // False after the last.
  bool run() {
    const size_t erased = kErasedTables.size();
    bool more = false;
    if (at_.stage < erased) {
      more = erase_newer(kErasedTables.at(at_.stage));
    } else if (own_ != nullptr && at_.stage == erased) {
      more = undo_changes();
    } else if (target_ && own_ == nullptr && at_.stage < erased + kCopiedTables.size()) {
      more = copy(kCopiedTables.at(at_.stage - erased));
    } else {
      finish();
      return false;
    }
    if (!more) at_ = {.stage = at_.stage + 1};
    return true;
  }

 private:
  bool erase_newer(Table table) {
    const InodeId first = id_under(line_.number, own_ != nullptr ? own_->next_id : 0);
    const auto records = read_records(txn_, key_in(table).take(),
                                      std::max(at_.from, key_of(table, first)), kRestoredPerStep);
    for (const Record& record : records) {
      if (number_in(InodeId{id_in_key(record.key)}) != line_.number) return false;
      if (table == Table::extent) {
        cut_extents(tree_.store, txn_, {decode_extent(record.key, record.value)}, 0, kMaxFileBytes);
      } else if (table == Table::inode) {
        put_inode(InodeId{id_in_key(record.key)}, std::nullopt);
      } else {
        change_record(txn_, record.key, std::nullopt);
      }
      at_.from = key_after(record.key);
    }
    return records.size() == kRestoredPerStep;
  }

  bool undo_changes() {
    const std::string from = std::max(at_.from, changes_prefix(line_.number, own_->number));
    const auto records = read_records(txn_, changes_prefix(line_.number), from, kRestoredPerStep);
    for (const Record& record : records) {
      if (!undo(decode_change(record.key))) return stay_at(record);
      at_.from = key_after(record.key);
    }
    return records.size() == kRestoredPerStep;
  }

  // False if it needs another step.
  bool undo(const IndexedChange& change) {
    const InodeId id{id_in_key(change.key)};
    if (table_of(change.key) == Table::dead_extent || local_id(id) >= own_->next_id) return true;
    auto version = find_version(txn_, change.key, own_->number);
    if (!version || version->tag != change.tag) return true;  // It had an earlier turn.
    if (table_of(change.key) == Table::inode) {
      if (!restore_contents(id, id)) return false;
      put_inode(id,
                version->value ? std::optional(decode_inode(id, *version->value)) : std::nullopt);
    } else if (version->value != txn_.get(change.key)) {
      change_record(txn_, change.key, std::move(version->value));
    }
    return true;
  }

  bool copy(Table table) {
    const auto records = read_records(past_, key_in(table).take(), at_.from, kRestoredPerStep);
    for (const Record& record : records) {
      const InodeId from{id_in_key(record.key)};
      const InodeId to = shifted(from, line_.shift);
      if (table == Table::inode) {
        if (!restore_contents(from, to)) return stay_at(record);
        Inode inode = decode_inode(to, record.value);
        inode.parent = shifted(inode.parent, line_.shift);
        if (to == kRootInode) inode.generation = 0;
        put_inode(to, inode);
      } else if (table == Table::entry) {
        Entry entry = decode_entry(record.key, record.value);
        entry.directory = to;
        entry.id = shifted(entry.id, line_.shift);
        save_entry(txn_, entry);
      } else {
        std::string key = key_of(table, to);
        key += record.key.substr(key.size());
        change_record(txn_, key, record.value);
      }
      at_.from = key_after(record.key);
    }
    return records.size() == kRestoredPerStep;
  }

  bool stay_at(const Record& record) {
    at_.from = record.key;
    return true;
  }

  // False if it needs another step.
  bool restore_contents(InodeId from, InodeId to) {
    if (extents_left_ == 0) return false;
    const uint64_t start = at_.offset;
    const ExtentPage wanted = past_.extents(from, start, kMaxFileBytes, kRestoredPerStep);
    const ExtentPage present =
        TreeView(txn_, std::nullopt).extents(to, start, wanted.end, kRestoredPerStep);
    extents_left_ -= std::min(extents_left_, wanted.extents.size() + present.extents.size());

    std::vector<Extent> stale = present.extents;
    std::erase_if(stale,
                  [&](const Extent& one) { return std::ranges::count(wanted.extents, one) > 0; });
    cut_extents(tree_.store, txn_, stale, start, present.end);
    for (const Extent& extent : wanted.extents) {
      if (extent.start >= present.end || std::ranges::count(present.extents, extent) > 0) continue;
      Extent fresh = extent.clip(start, present.end);
      fresh.id = to;
      fresh.birth = line_.newest;
      fresh.death = 0;
      // Lost bytes stay lost, and do not keep the others from coming back.
      if (tree_.store.table().stripe_length(txn_, fresh.location.stripe))
        tree_.store.log().retain(txn_, fresh.charged());
      fresh.location.stripe == kNoStripe ? save_extent(txn_, fresh) : insert_extent(txn_, fresh);
    }
    at_.offset = present.end == kMaxFileBytes ? 0 : present.end;
    return at_.offset == 0;
  }

  void put_inode(InodeId id, const std::optional<Inode>& inode) {
    const std::string key = key_of(Table::inode, id);
    const bool existed = txn_.get(key).has_value();
    inode ? save_inode(txn_, *inode) : change_record(txn_, key, std::nullopt);
    if (line_.number != kOwnLine) return;
    unreserve(tree_, txn_, id, 0, kMaxFileBytes);
    const std::string orphan = key_of(Table::orphan, id);
    if (inode && inode->unsettled()) {
      txn_.put(orphan, "");
    } else if (txn_.get(orphan)) {
      txn_.erase(orphan);
    }
    if (existed == inode.has_value()) return;
    InodeTotals totals = load_totals(txn_);
    existed ? --totals.inodes : ++totals.inodes;
    save_totals(txn_, totals);
  }

  void finish() {
    if (!target_) return erase_line(txn_, line_.number);
    save_line(txn_, {.number = line_.number, .newest = line_.newest, .next_id = line_.next_id});
  }

  Tree::State& tree_;
  Txn& txn_;
  const Line& line_;
  Position& at_;
  const std::optional<Snapshot> target_;
  const Snapshot* own_ = nullptr;  // The target, if it is in this line.
  const TreeView past_;
  size_t extents_left_ = kStepRecords;
};

Restorer::Restorer(Tree::State& tree, uint32_t line) : tree_(tree), line_(line) {}

bool Restorer::step() {
  Position next;
  const bool more = with_txn(tree_.meta, [&](Txn& txn) {
    next = position_;
    const Line line = load_line(txn, line_);
    return line.restoring && Step(tree_, txn, line, next).run();
  });
  position_ = next;
  return more;
}

}  // namespace mendfs
