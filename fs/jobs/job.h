#pragma once

#include <atomic>
#include <chrono>
#include <cstdint>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "base/mutex.h"
#include "base/time_source.h"

namespace mendfs {

// In order of urgency. At most one job of each kind runs.
enum class JobKind { restore, rebalance, convert, fsck };

struct Problem {
  std::string what;
  bool repaired = false;
};

struct Outcome {
  uint64_t stripes = 0;
  uint64_t bytes_read = 0;
  uint64_t bytes_rebuilt = 0;
  uint64_t rs_bytes_read = 0;
  uint64_t bytes_rewritten = 0;
  uint64_t errors = 0;
  uint64_t repaired = 0;
  std::vector<Problem> problems;
  std::vector<std::string> notes;
  std::set<std::string> lost_files;
  std::optional<int64_t> resumed_from;  // When the check began that this one continues.
  std::string shortfall;                // Why the job ran to its end without reaching its goal.
  std::string failure;                  // Why it did not run to its end.
};

struct Progress {
  const char* job = "";
  uint64_t done_bytes = 0;
  uint64_t total_bytes = 0;
  uint64_t bytes_per_second = 0;
  std::optional<uint64_t> seconds_left;
  uint64_t limit = 0;
  double seconds = 0;
};

// Long work, cut into steps so that a more urgent job can come between them. A job finds what is
// left to do in the pool's state, which is how it resumes.
class Job {
 public:
  explicit Job(const char* name) : name_(name) {}
  virtual ~Job() = default;

  // The scheduler calls these, from one thread at a time.

  // False when nothing is left.
  virtual bool step() = 0;
  // Waits for the work that steps have left in flight. Never throws.
  virtual void pause() {}
  [[nodiscard]] Outcome& outcome() { return outcome_; }

  // Any thread may call these.

  [[nodiscard]] Progress progress() const;
  void set_limit(uint64_t bytes_per_second);
  // When the limit allows the next step.
  [[nodiscard]] Clock::time_point due() const;
  // The goal has changed, so that the job must look at the pool again before it ends.
  void invalidate() { stale_ = true; }
  [[nodiscard]] bool stale() const { return stale_; }

 protected:
  bool take_stale() { return stale_.exchange(false); }
  void rename(const char* name);
  void set_remaining(uint64_t bytes);
  void advance(uint64_t bytes);
  // Counts work against the limit.
  void charge(uint64_t bytes);

 private:
  Outcome outcome_;
  std::atomic<bool> stale_ = false;

  mutable Mutex mutex_;
  const char* name_ GUARDED_BY(mutex_);
  uint64_t done_ GUARDED_BY(mutex_) = 0;
  uint64_t total_ GUARDED_BY(mutex_) = 0;
  uint64_t limit_ GUARDED_BY(mutex_) = 0;
  Clock::time_point started_ GUARDED_BY(mutex_) = Clock::now();
  Clock::time_point due_ GUARDED_BY(mutex_);
  // The rate is taken since the older mark, so that it follows a change of speed.
  struct Mark {
    Clock::time_point time = Clock::now();
    uint64_t done = 0;
  };
  Mark older_ GUARDED_BY(mutex_);
  Mark newer_ GUARDED_BY(mutex_);
};

}  // namespace mendfs
