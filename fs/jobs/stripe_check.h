#pragma once

#include <deque>
#include <future>

#include "fs/jobs/bookmark.h"
#include "fs/jobs/findings.h"

namespace mendfs {

// The part of a check that reads the stripes, in the order of their ids and several at a time, and
// mends them if the bookmark says so.
class StripeCheck {
 public:
  // Takes on the stripes that are sealed by now. `advance` is told the bytes that are done.
  StripeCheck(const JobContext& context, Bookmark& bookmark, Findings& findings,
              std::function<void(uint64_t)> advance);

  [[nodiscard]] uint64_t total_bytes() const { return total_bytes_; }
  [[nodiscard]] bool done() const { return tasks_.empty() && flights_.empty(); }
  // The stripes that were found sound before a break, and not read again.
  [[nodiscard]] uint64_t skipped() const { return skipped_; }

  // Starts or ends the check of one stripe. Returns the bytes of reading that it has taken on.
  uint64_t step();
  // Ends the checks under way. When it throws, none is left running either.
  void drain();

 private:
  struct Task {
    StripeId id{};
    uint64_t bytes = 0;
    bool second_look = false;
  };
  struct Flight {
    Task task;
    std::optional<uint64_t> fingerprint;  // From before the first read.
    std::future<StripeReport> report;
  };

  void launch(const Task& task);
  void land_oldest();
  // True if nothing is wrong with the stripe.
  bool judge(const Task& task, const StripeReport& found);
  [[nodiscard]] ShardSet on_missing_disks(const Stripe& stripe) const;
  // Returns the shards that are sound again.
  ShardSet mend(const Stripe& stripe, ShardSet bad);

  const JobContext& context_;
  Bookmark& bookmark_;
  Findings& findings_;
  std::function<void(uint64_t)> advance_;
  std::deque<Task> tasks_;
  std::deque<Flight> flights_;
  uint64_t total_bytes_ = 0;
  uint64_t skipped_ = 0;
  uint64_t uncharged_ = 0;
};

}  // namespace mendfs
