// Runs the rules over a tree that may be in use. A fault counts only if one hold of the metadata
// lock shows it, and is mended in that same hold.

#include <set>

#include "fs/tree/maintenance.h"
#include "fs/tree/rules.h"
#include "fs/tree/walk.h"

namespace mendfs {
namespace {

constexpr int kMostFaultsPerRecord = 8;
constexpr int kCountAttempts = 3;
// A count that keeps changing is settled in one hold only up to this many records.
constexpr uint64_t kMostRecordsPerHold = 100 * kStepRecords;

using Judge = std::function<Finding(const View&)>;
using Rule = std::function<Finding(const View&, const Record&)>;

Finding judge_safely(const Judge& judge, const View& view) {
  try {
    return judge(view);
  } catch (const Error& error) {
    if (is_shortage(error.code())) throw;
    return Fault{error.what()};
  }
}

Finding judge_count(const Count& count, const View& view) {
  uint64_t sum = 0;
  view.scan(count.prefix, count.prefix, [&](std::string_view key, std::string_view value) {
    sum += count.weight(key, value);
    return true;
  });
  if (count.stored(view).value_or(sum) == sum) return std::nullopt;
  return Fault{fmt::format("{}: the stored figure is wrong", count.what),
               [&count, sum](Txn& txn) { count.correct(txn, sum); }};
}

class Checker {
 public:
  Checker(Store& store, bool repair, const KeepGoing& keep_going)
      : store_(store), meta_(store.meta()), repair_(repair), keep_going_(keep_going) {}

  // Each table is mended before those that follow from it.
  TreeReport run() {
    settle(check_root);
    check_table(Table::entry, check_entry);
    check_table(Table::cookie, check_cookie);
    check_table(Table::back_link, check_back_link);
    check_table(Table::extent, [&](const View& view, const Record& record) {
      return check_extent(store_, view, record);
    });
    check_table(Table::reverse, check_reverse);
    check_table(Table::xattr, check_xattr_owner);
    check_table(Table::inode, check_inode, [&](const Record& record) { count_inode(record); });
    check_table(Table::orphan, check_orphan);
    check_table(Table::birth, check_birth, [&](const Record& record) { drop_if_stray(record); });
    check_live_bytes();
    check_count(inode_count());

    std::set<std::string> paths;
    for (const InodeId id : lost_) {
      for (std::string& path : paths_of(meta_, id)) paths.insert(std::move(path));
    }
    report_.lost_files.assign(paths.begin(), paths.end());
    return std::move(report_);
  }

 private:
  bool pace(uint64_t records) {
    stopped_ = stopped_ || (keep_going_ && !keep_going_(records));
    return !stopped_;
  }

  void note(const Fault& fault, bool repaired) {
    ++report_.errors;
    if (repaired) ++report_.repaired;
    if (fault.lost != InodeId{}) lost_.insert(fault.lost);
    if (report_.problems.size() < TreeReport::kMostListed) {
      report_.problems.push_back({fault.what, repaired});
    }
  }

  void settle(const Judge& judge) {
    const Finding seen = judge_safely(judge, View(meta_));
    if (!seen) return;
    if (!repair_) return note(*seen, false);
    for (int round = 0; round < kMostFaultsPerRecord; ++round) {
      if (meta_.writable()) store_.log().admit(false);  // A salvage works in memory.
      Txn txn(meta_);
      const Finding fault = judge_safely(judge, txn);
      if (!fault) return;
      if (!fault->mend) return note(*fault, false);
      fault->mend(txn);
      note(*fault, true);
    }
  }

  void check_table(Table table, const Rule& rule,
                   const std::function<void(const Record&)>& then = {}) {
    const std::string prefix = key_in(table).take();
    for (std::string from = prefix; !stopped_;) {
      const auto records = read_records(View(meta_), prefix, from, kStepRecords);
      if (records.empty()) return;
      for (const Record& record : records) {
        settle([&](const View& view) {
          const auto value = view.get(record.key);
          return value ? rule(view, {record.key, *value}) : std::nullopt;
        });
        if (then) then(record);
      }
      from = key_after(records.back().key);
      pace(records.size());
    }
  }

  // A release that knows no birth times leaves them when it removes files, so they are no faults.
  void drop_if_stray(const Record& birth) {
    if (!repair_ || !View(meta_).get(birth.key)) return;
    if (View(meta_).get(key_of(Table::inode, InodeId{id_in_key(birth.key)}))) return;
    if (meta_.writable()) store_.log().admit(false);
    Txn(meta_).erase(birth.key);
  }

  // Sums in steps. Changes in between can make that sum wrong, so it can only clear a count.
  bool count_is_suspect(const Count& count) {
    std::set<uint64_t> figures;
    uint64_t records = 0;
    for (int attempt = 0; attempt < kCountAttempts; ++attempt) {
      uint64_t sum = 0;
      records = 0;
      const auto add = [&](const View&, std::string_view key, std::string_view value) {
        sum += count.weight(key, value);
        ++records;
      };
      const auto rest = [&](uint64_t step) { return step < kStepRecords || pace(step); };
      if (stopped_ || !walk(meta_, count.prefix, add, rest)) return false;
      const uint64_t stored = count.stored(View(meta_)).value_or(sum);
      if (stored == sum) return false;
      figures.insert(stored);
    }
    return figures.size() == 1 || records <= kMostRecordsPerHold;
  }

  void check_count(const Count& count) {
    try {
      if (!count_is_suspect(count)) return;
    } catch (const Error& error) {
      if (error.code() != EIO) throw;  // A malformed record, which settle() reports.
    }
    settle([&](const View& view) { return judge_count(count, view); });
  }

  void count_inode(const Record& record) {
    ++report_.inodes;
    Inode inode;
    try {
      inode = decode_inode(InodeId{id_in_key(record.key)}, record.value);
    } catch (const Error&) {
      return;  // check_inode has reported it.
    }
    for (const Count& count : counts_of_inode(inode)) check_count(count);
  }

  void check_live_bytes() {
    StripeId after{};
    while (!stopped_) {
      const auto sealed = store_.table().stripes(after, kStepRecords);
      check_unsealed(after, sealed.empty() ? StripeId{UINT64_MAX} : sealed.front().stripe.id);
      if (sealed.empty()) return;
      for (size_t i = 0; i < sealed.size(); ++i) {
        if (i > 0) check_unsealed(after, sealed[i].stripe.id);
        after = sealed[i].stripe.id;
        check_count(live_bytes_count(store_, after));
      }
      pace(sealed.size());
    }
  }

  // The stripes between two sealed ones, which only the reverse index knows.
  void check_unsealed(StripeId after, StripeId before) {
    const std::string prefix = key_in(Table::reverse).take();
    for (uint64_t id = raw(after) + 1; id < raw(before); ++id) {
      const auto next = read_records(View(meta_), prefix, key_of(Table::reverse, StripeId{id}), 1);
      if (next.empty()) return;
      id = id_in_key(next[0].key);
      if (id >= raw(before)) return;
      check_count(live_bytes_count(store_, StripeId{id}));
    }
  }

  Store& store_;
  MetaStore& meta_;
  const bool repair_;
  const KeepGoing& keep_going_;
  bool stopped_ = false;
  TreeReport report_;
  std::set<InodeId> lost_;
};

}  // namespace

TreeReport check_tree(Store& store, bool repair, const KeepGoing& keep_going) {
  return Checker(store, repair, keep_going).run();
}

}  // namespace mendfs
