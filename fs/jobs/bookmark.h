#pragma once

#include <optional>
#include <string>
#include <vector>

#include "fs/jobs/context.h"

namespace mendfs {

// What a scrub keeps in the pool, so that it can go on after a break: what it has repaired, and a
// mark for each stripe that it found sound. A mark holds only while no file of that stripe changes.
// A pool that cannot be written has no bookmark, and no scrub fails over that.
class Bookmark {
 public:
  // Whether a scrub was cut short on a mount, and can go on.
  static bool awaits_mount(const JobContext& context);

  // Takes up the scrub that was cut short, and enters its repairs in `outcome`, or begins a new
  // one.
  Bookmark(const JobContext& context, bool repair, Outcome& outcome);

  // Also true if the scrub that a mount has taken up was a repair.
  [[nodiscard]] bool repairs() const { return head_.repair; }
  void start_repairing() { head_.repair = true; }

  // Stands for the present state of the stripe's files. Nothing if some disk cannot tell that.
  [[nodiscard]] std::optional<uint64_t> fingerprint(const Stripe& stripe) const;
  [[nodiscard]] bool is_marked(StripeId id, uint64_t fingerprint) const;
  void mark(StripeId id, uint64_t fingerprint);

  // These three leave committing to the caller.
  void save();
  void save_if_due(bool limited);
  void remove();

 private:
  struct Head {
    int64_t began = 0;  // In Unix seconds, as is `saved`.
    int64_t saved = 0;
    bool repair = false;
    bool mounted = false;
    uint64_t repaired = 0;
    std::vector<std::string> repairs;
  };
  static std::optional<Head> load(const JobContext& context);
  [[nodiscard]] std::string encode_head() const;
  [[nodiscard]] bool usable() const;

  const JobContext& context_;
  const Outcome& outcome_;
  Head head_;
  bool removed_ = false;
  std::vector<std::pair<StripeId, uint64_t>> unsaved_;
};

}  // namespace mendfs
