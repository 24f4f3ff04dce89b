#include "fs/tree/history/snapshots.h"

#include <algorithm>

#include "base/log.h"
#include "base/random.h"
#include "fs/disk/label.h"
#include "fs/tree/history/space.h"
#include "fs/tree/state.h"

namespace mendfs {
namespace {

Snapshot load_snapshot(const View& view, const std::string& name) {
  std::optional<Snapshot> snapshot = find_snapshot(view, name);
  if (!snapshot) fail(ENOENT, "there is no snapshot named '{}'", name);
  return std::move(*snapshot);
}

void begin_rewind(Txn& txn, Line line) {
  line.restoring = true;
  line.receiving.clear();
  save_line(txn, line);
}

}  // namespace

Snapshots::Snapshots(Tree::State& tree) : tree_(tree) {}

bool Snapshots::enable() { return tree_.store.members().add_read_feature(kSnapshotsFeature); }

void Snapshots::look_at_line() {
  const View view(tree_.meta);
  keeps_versions_ = load_line(view, kOwnLine).newest != 0;
}

void Snapshots::start_writing() {
  look_at_line();
  tree_.gate.freeze(load_line(View(tree_.meta), kOwnLine).restoring);
  if (!tree_.gate.is_frozen()) return tree_.settle_orphans();
  try {
    const MutexLock lock(tidying_);
    finish_rollback();
  } catch (const Error& error) {
    log_error("cannot finish the rollback, so the files are read-only: {}", error.what());
  }
}

Snapshot Snapshots::of_present(const View& view, const std::string& name) const {
  return {.name = name,
          .time = tree_.options.clock(),
          .guid = {random_u64(), random_u64()},
          .next_id = load_totals(view).next_id};
}

Snapshot Snapshots::create(const std::string& name, bool automatic) {
  check_snapshot_name(name);
  const auto pass = tree_.gate.enter();
  tree_.store.log().admit_slight_growth();
  enable();
  Snapshot made = with_txn(tree_.meta, [&](Txn& txn) {
    Snapshot snapshot = of_present(txn, name);
    snapshot.automatic = automatic;
    return add_snapshot(txn, snapshot);
  });
  look_at_line();
  tree_.store.log().sync();
  return made;
}

void Snapshots::remove(const std::string& name) {
  tree_.store.log().admit(false);
  {
    const MutexLock lock(holds_mutex_);
    Txn txn(tree_.meta);
    Snapshot snapshot = load_snapshot(txn, name);
    const Line own = load_line(txn, kOwnLine);
    if (holds_.contains(snapshot.number) || (own.restoring && own.target == snapshot.number)) {
      fail(EBUSY, "the snapshot '{}' is in use by a send, receive, diff or rollback", name);
    }
    snapshot.deleted = true;
    save_snapshot(txn, snapshot);
    const auto is_later = [&](const Snapshot& other) {
      return !other.deleted && other.number > snapshot.number;
    };
    if (std::ranges::none_of(snapshots_of_line(txn, snapshot.line), is_later)) {
      Line line = load_line(txn, snapshot.line);
      line.changed = true;
      line.number == kOwnLine ? save_line(txn, line) : begin_rewind(txn, line);
    }
  }
  untidy_ = true;
  tree_.store.log().sync();
}

Snapshot Snapshots::rollback(const std::string& name, const std::string& name_of_present) {
  const auto target = hold(name);
  tree_.store.log().admit_slight_growth();
  const auto alone = tree_.gate.shut();
  const MutexLock lock(tidying_);
  Snapshot present = with_txn(tree_.meta, [&](Txn& txn) {
    Snapshot made = add_snapshot(txn, of_present(txn, name_of_present));
    Line line = load_line(txn, kOwnLine);
    line.restoring = true;
    line.target = target->number;
    if (target->line != kOwnLine) {
      const InodeTotals totals = load_totals(txn);
      line.shift = totals.next_id;
      check_id_is_left(line.shift + target->next_id);
      save_totals(txn, {line.shift + target->next_id, totals.inodes});
    }
    save_line(txn, line);
    return made;
  });
  look_at_line();
  tree_.gate.freeze(true);
  finish_rollback();
  return present;
}

void Snapshots::finish_rollback() {
  for (Restorer restorer(tree_, kOwnLine); make_way(), restorer.step();) {
  }
  tree_.gate.freeze(false);
  tree_.settle_orphans();
  tree_.store.log().sync();
}

void Snapshots::make_way() {
  tree_.store.log().admit(false);
  tree_.store.log().pace_bulk_changes();
}

std::vector<Snapshot> Snapshots::list() const {
  std::vector<Snapshot> all = with_view(tree_.meta, read_snapshots);
  std::erase_if(all, [](const Snapshot& snapshot) { return snapshot.deleted; });
  return all;
}

Snapshot Snapshots::find(const std::string& name) const {
  return with_view(tree_.meta, [&](const View& view) { return load_snapshot(view, name); });
}

bool Snapshots::has_changed() const {
  return with_view(tree_.meta, [](const View& view) { return load_line(view, kOwnLine).changed; });
}

SnapshotSpace Snapshots::space() const { return measure_snapshots(tree_.meta); }

uint64_t Snapshots::held_bytes() const {
  return with_view(tree_.meta, load_history_totals).held_bytes;
}

bool Snapshots::are_hidden() const {
  return with_view(tree_.meta, [](const View& view) {
    const TreeView live = TreeView::holding(view, kRootInode);
    return find_entry(live, live.stored(kRootInode), kSnapshotsName).has_value();
  });
}

std::shared_ptr<const Snapshot> Snapshots::hold(const std::string& name) {
  MutexLock lock(holds_mutex_);
  const auto snapshot = std::make_shared<const Snapshot>(find(name));
  ++holds_[snapshot->number];
  lock.unlock();
  return {snapshot.get(), [this, snapshot](const Snapshot*) {
            const MutexLock releasing(holds_mutex_);
            if (--holds_[snapshot->number] == 0) holds_.erase(snapshot->number);
          }};
}

void Snapshots::rewind(uint32_t line) {
  require(line != kOwnLine);
  tree_.store.log().admit(false);
  with_txn(tree_.meta, [&](Txn& txn) { begin_rewind(txn, load_line(txn, line)); });
  untidy_ = true;
}

bool Snapshots::tidy() {
  if (!tree_.gate.is_frozen()) return free_some();
  // The pool's other work does not wait for a rollback that is under way.
  if (!tidying_.try_lock()) return false;
  const MutexLock lock(tidying_, std::adopt_lock);
  if (take_step()) return true;
  if (tree_.gate.is_frozen()) finish_rollback();
  return true;
}

bool Snapshots::free_some() {
  const MutexLock lock(tidying_);
  return take_step();
}

bool Snapshots::take_step() {
  if (!untidy_.exchange(false)) return false;
  try {
    if (!reaping_) reaping_ = Reaper::find_work(tree_.store);
    if (reaping_) rewinding_.reset();
    if (!reaping_ && !rewinding_) {
      for (const Line& line : with_view(tree_.meta, read_lines)) {
        if (line.restoring && line.number != kOwnLine) rewinding_.emplace(tree_, line.number);
      }
    }
    if (!reaping_ && !rewinding_) return false;
    untidy_ = true;
    make_way();
    if (reaping_ && !reaping_->step()) {
      reaping_.reset();
      look_at_line();
    }
    if (rewinding_ && !rewinding_->step()) rewinding_.reset();
    return true;
  } catch (...) {
    untidy_ = true;
    throw;
  }
}

}  // namespace mendfs
