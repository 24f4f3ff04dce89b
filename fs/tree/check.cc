// Runs the rules over a tree that may be in use. A fault counts only if one hold of the metadata
// lock shows it, and is mended in that same hold.

#include <algorithm>
#include <deque>
#include <set>

#include "fs/disk/label.h"
#include "fs/tree/history/history_rules.h"
#include "fs/tree/history/versions.h"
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

// A rollback or a receive is at work on it.
bool is_in_flux(const View& view, std::string_view key) {
  return std::ranges::count(kVersionedTables, table_of(key)) > 0 && has_history(view) &&
         load_line(view, number_in(InodeId{id_in_key(key)})).in_flux();
}

// Visits what the count sums, as `scan` does for a prefix from a key.
template <typename Scan>
void for_each_part(const Count& count, const Scan& scan) {
  scan(count.prefix, count.prefix);
  if (!count.more_from.empty()) scan(count.more_from.substr(0, 1), count.more_from);
}

Finding judge_count(const Count& count, const View& view) {
  uint64_t sum = 0;
  for_each_part(count, [&](const std::string& prefix, const std::string& from) {
    view.scan(prefix, from, [&](std::string_view key, std::string_view value) {
      sum += count.weight(key, value);
      return true;
    });
  });
  if (count.stored(view).value_or(sum) == sum) return std::nullopt;
  return Fault{fmt::format("{}: the stored figure is wrong", count.what),
               [&count, sum](Txn& txn) { count.correct(txn, sum); }};
}

}  // namespace

class TreeCheck::Checker {
 public:
  // Each table is mended before those that follow from it.
  Checker(Store& store, bool repair) : store_(store), meta_(store.meta()), repair_(repair) {
    const bool history = has_history(View(meta_));
    if (history) add_catalog();
    stages_.emplace_back([this] {
      settle(check_root);
      return false;
    });
    add_table(Table::entry, check_entry);
    add_table(Table::cookie, check_cookie);
    add_table(Table::back_link, check_back_link);
    add_table(Table::extent, [this](const View& view, const Record& record) {
      return check_extent(store_, view, record);
    });
    if (history) {
      add_table(Table::dead_extent, [this](const View& view, const Record& record) {
        return check_extent(store_, view, record);
      });
    }
    add_table(Table::reverse, check_reverse);
    add_table(Table::xattr, check_xattr_owner);
    add_table(Table::inode, check_inode, [this](const Record& record) { count_inode(record); });
    add_table(Table::orphan, check_orphan);
    add_table(Table::birth, check_birth, [this](const Record& record) { drop_if_stray(record); });
    if (history) add_history();
    stages_.emplace_back([this, after = StripeId{}]() mutable { return check_live_bytes(after); });
    if (store.members().has_read_feature(kCompressionFeature)) {
      add_table_count(run_count("the bytes that are compressed", &RunTotals::file_bytes));
      add_table_count(run_count("the room that compressed bytes take", &RunTotals::stored_bytes));
    }
    add_table_count(inode_count());
  }

  bool step() {
    if (!stages_.empty() && !stages_.front()()) stages_.pop_front();
    return !stages_.empty();
  }

  [[nodiscard]] TreeReport report() const {
    TreeReport report = report_;
    report.lost_files = paths_holding(meta_, lost_);
    return report;
  }

 private:
  void add_catalog() {
    add_table(Table::line, check_line);
    add_table(Table::snapshot, check_snapshot);
    add_table(Table::version, check_kept_record);
    add_table(Table::dead_extent, check_kept_record);
    add_table(Table::change, check_change);
  }

  void add_history() {
    add_table(Table::version, check_version);
    stages_.emplace_back([this] {
      check_count(held_bytes_count());
      return false;
    });
  }

  void note(const Fault& fault, bool repaired) {
    ++report_.errors;
    if (repaired) ++report_.repaired;
    if (fault.lost) lost_.push_back(*fault.lost);
    if (report_.problems.size() < TreeReport::kMostListed) {
      report_.problems.push_back({fault.what, repaired});
    }
  }

  void settle(const Judge& judge) {
    const Finding seen =
        with_view(meta_, [&](const View& view) { return judge_safely(judge, view); });
    if (!seen) return;
    if (!repair_) return note(*seen, false);
    for (int round = 0; round < kMostFaultsPerRecord; ++round) {
      if (meta_.writable()) store_.log().admit(false);  // A salvage works in memory.
      Txn txn(meta_);
      const Finding fault = judge_safely(judge, txn);
      if (!fault) return;
      if (!fault->mend) return note(*fault, false);
      txn.mending = true;
      fault->mend(txn);
      note(*fault, true);
    }
  }

  [[nodiscard]] std::vector<Record> read_step(std::string_view prefix,
                                              std::string_view from) const {
    return with_view(
        meta_, [&](const View& view) { return read_records(view, prefix, from, kStepRecords); });
  }

  void add_table(Table table, const Rule& rule,
                 const std::function<void(const Record&)>& then = {}) {
    const std::string prefix = key_in(table).take();
    stages_.emplace_back([this, prefix, rule, then, from = prefix]() mutable {
      const auto records = read_step(prefix, from);
      for (const Record& record : records) {
        settle([&](const View& view) {
          const auto value = view.get(record.key);
          return value && !is_in_flux(view, record.key) ? rule(view, {record.key, *value})
                                                        : std::nullopt;
        });
        if (then) then(record);
        from = key_after(record.key);
      }
      return records.size() == kStepRecords;
    });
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
      for_each_part(count, [&](const std::string& prefix, const std::string& from) {
        walk(meta_, prefix, add, {}, from);
      });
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

  void add_table_count(const Count& count) {
    stages_.emplace_back([this, count, from = std::string(), sum = uint64_t{0}]() mutable {
      return check_table_count(count, from, sum);
    });
  }

  // A count that covers a whole table. Only if a sum in steps differs is it taken in earnest.
  bool check_table_count(const Count& count, std::string& from, uint64_t& sum) {
    try {
      const auto records = read_step(count.prefix, std::max(from, count.prefix));
      for (const Record& record : records) {
        sum += count.weight(record.key, record.value);
        from = key_after(record.key);
      }
      if (records.size() == kStepRecords) return true;
      if (count.stored(View(meta_)).value_or(sum) == sum) return false;
    } catch (const Error& error) {
      if (error.code() != EIO) throw;
    }
    check_count(count);
    return false;
  }

  bool check_live_bytes(StripeId& after) {
    constexpr size_t kStepStripes = 16;
    const auto sealed = store_.table().stripes(after, kStepStripes);
    for (const StripeUse& use : sealed) {
      check_unsealed(after, use.stripe.id);
      after = use.stripe.id;
      check_count(live_bytes_count(store_, after));
    }
    if (sealed.empty()) check_unsealed(after, StripeId{UINT64_MAX});
    return !sealed.empty();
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
  std::deque<std::function<bool()>> stages_;  // Each takes a step, and says whether it has more.
  TreeReport report_;
  std::vector<Extent> lost_;
};

TreeCheck::TreeCheck(Store& store, bool repair)
    : checker_(std::make_unique<Checker>(store, repair)) {}

TreeCheck::~TreeCheck() = default;

bool TreeCheck::step() { return checker_->step(); }

TreeReport TreeCheck::report() const { return checker_->report(); }

TreeReport check_tree(Store& store, bool repair) {
  TreeCheck check(store, repair);
  while (check.step()) {
  }
  return check.report();
}

}  // namespace mendfs
