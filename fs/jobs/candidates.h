#pragma once

#include <map>
#include <optional>
#include <set>
#include <vector>

#include "fs/log/store.h"

namespace mendfs {

// The stripes that compaction may want: a bounded number of the sparsest, the short and the padded.
// It follows the stripe table's news. The table itself is read only to make up for what was missed:
// after a crash or another writer, or once more stripes were sparse than are kept here. For one
// thread at a time.
class Candidates {
 public:
  // Takes up the list that save() left, if the pool is as it was then. `age` must differ after any
  // write by a user.
  Candidates(Store& store, uint64_t age);
  // Puts the list into the next commit. Nothing else should be uncommitted.
  void save(uint64_t age);

  void take_news();
  // Reads a part of the table, if stripes that are at most that full, or short, may be missing.
  // Returns whether more is left to read.
  bool search(double most_fill);
  // Reads the extents of stripes that have changed, since shared bytes may hide dead ones. Returns
  // whether some are left at the deadline.
  bool count(Clock::time_point deadline);
  // Reads all that it takes to know the very sparsest stripes, if they are not known.
  void search_thoroughly();
  // Rises with every change.
  [[nodiscard]] uint64_t version() const { return version_; }

  struct Sparse {
    StripeId id{};
    uint64_t bytes = 0;  // At least those that a rewrite appends.
    uint64_t length = 0;
    bool counted = false;
    [[nodiscard]] double fill() const {
      return static_cast<double>(bytes) / static_cast<double>(length);
    }
  };
  // The sparsest first.
  [[nodiscard]] std::vector<Sparse> sparse(double most_fill) const;
  struct Short {
    StripeId id{};
    uint64_t bytes = 0;
    uint64_t padded_bytes = 0;  // Of k shard files.
  };
  [[nodiscard]] std::vector<Short> short_ones() const;
  // A stripe below this length is short.
  [[nodiscard]] uint64_t short_length() const;

  struct Padded {
    StripeId id{};
    CodeId code{};
    uint64_t length = 0;
    uint64_t waste = 0;  // The user bytes more that full stripes would hold in its room.
  };
  // Those of the present code, the most wasteful for their length first. May read the whole table.
  [[nodiscard]] std::vector<Padded> padded();
  // No stripe of the present code wastes more.
  [[nodiscard]] uint64_t most_waste() const;

  // Until its next change.
  void drop(StripeId id);
  void look_again(StripeId id);
  // The stripe has got the bytes of short ones, which are not merged twice.
  void note_merged(StripeId id) { merged_.insert(id); }

 private:
  enum class Cause { sealed, released, found };
  void enter(const StripeUse& use, Cause cause, uint64_t least_length);
  void enter(StripeId id, Cause cause, uint64_t least_length);
  void weigh_padding(const Stripe& stripe);
  void count(Sparse& stripe);
  void trim();
  [[nodiscard]] std::string describe_pool(uint64_t age) const;

  Store& store_;
  std::map<StripeId, Sparse> sparse_;
  std::map<StripeId, Short> short_;
  std::map<StripeId, Padded> padded_;
  bool padded_ones_missing_ = true;
  std::set<StripeId> merged_;
  // Any stripe that is not listed is at least this full, unless it hides that by sharing bytes.
  double known_fill_ = 0;
  bool short_ones_missing_ = true;
  bool all_counted_ = false;          // No stripe that is not listed hides dead bytes.
  std::optional<StripeId> searched_;  // How far the search under way has come.
  StripeId counted_{};
  std::vector<std::pair<StripeId, Cause>> loaded_;  // Not yet looked up.
  std::string saved_;
  uint64_t version_ = 0;
};

}  // namespace mendfs
