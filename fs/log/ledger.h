#pragma once

#include <map>
#include <optional>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include "base/mutex.h"
#include "fs/log/store.h"
#include "fs/shard/layout.h"

namespace mendfs {

// The pool's codes. Thread-safe.
class CodeBook {
 public:
  // Without `encrypted`, its schemes give the sizes of a plain pool's shard files.
  explicit CodeBook(const View& view, bool encrypted = false);
  // Throws EIO for an unknown id.
  [[nodiscard]] std::shared_ptr<const Scheme> scheme(CodeId id) const;
  // The latest id of that code.
  [[nodiscard]] std::optional<CodeId> find(const Code& code) const;
  // Stores the code under a new id.
  CodeId add(Txn& txn, const Code& code);

 private:
  const bool encrypted_;
  mutable Mutex mutex_;
  std::map<CodeId, std::shared_ptr<const Scheme>> schemes_ GUARDED_BY(mutex_);
};

// The stripe table, the live bytes of each stripe, and sums over both that spare a scan. Guarded by
// the metadata lock.
class Ledger {
 public:
  Ledger(const View& view, const CodeBook& codes);
  // Adds the changed sums to a commit.
  void save(Txn& txn);

  [[nodiscard]] std::optional<StripeLayout> find(const View& view, StripeId id) const;
  [[nodiscard]] std::vector<StripeUse> list(const View& view, StripeId after, size_t limit) const;
  // Records a newly sealed stripe, or new places for the shards of a known one.
  void put(Txn& txn, const StripeLayout& layout);

  // For a pool that cannot record it: the census counts that shard as missing.
  void assume_missing(const View& view, StripeLayout layout, int shard);
  void forget_assumptions(const View& view);

  // `unsealed` says that the stripe exists though the table does not have it.
  void change_live(Txn& txn, const Location& location, int sign, bool unsealed);
  [[nodiscard]] static uint64_t live_bytes(const View& view, StripeId id);
  // Leaves the sums to a recount. `length` is zero unless the stripe is sealed.
  static void set_usage(Txn& txn, StripeId id, uint64_t live, uint32_t length);
  // Erases the sealed stripes of which nothing is retained. Done only as a commit is cut, since a
  // Txn may release a stripe's last extent and then retain a part of it.
  std::vector<Stripe> bury(Txn& txn);

  StripeNews take_news(const View& /*view*/) { return std::exchange(news_, {}); }

  struct Totals {
    uint64_t live_bytes = 0;  // Of sealed stripes, and shared bytes no more than a stripe holds.
    uint64_t dead_bytes = 0;
  };
  [[nodiscard]] Totals totals(const View& view) const;
  // Leaves can_lose at the weakest sealed stripe's, or at `new_stripes` if that is lower.
  [[nodiscard]] Census census(const View& view, const std::set<DiskId>& online, CodeId current,
                              int new_stripes) const;
  // Whether the sums agree with the table.
  [[nodiscard]] bool check(const View& view) const;
  void recount(Txn& txn);

  // By metadata key. Zeros are left out.
  using Sums = std::map<std::string, int64_t>;
  [[nodiscard]] const Sums& sums(const View& /*view*/) const { return sums_; }
  // Adds to `records` what put() would have written when the sums were `then`, and updates those.
  void backdate(const View& view, const StripeLayout& layout, uint64_t live, Sums& then,
                Changes& records);

 private:
  void apply(Txn& txn, Sums changes);
  [[nodiscard]] Sums count(const View& view) const;
  [[nodiscard]] StripeLayout layout_of(StripeId id, std::string_view record) const;

  const CodeBook& codes_;
  Sums sums_;
  std::map<StripeId, ShardSet> assumed_missing_;
  Sums assumed_;  // What those add to sums_.
  std::set<std::string> unsaved_;
  std::set<StripeId> maybe_dead_;
  StripeNews news_;
};

}  // namespace mendfs
