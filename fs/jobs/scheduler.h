#pragma once

#include <functional>
#include <map>
#include <memory>

#include "base/mutex.h"
#include "fs/jobs/job.h"
#include "fs/log/store.h"

namespace mendfs {

// The running jobs. Only the most urgent one takes steps, so no two work on one stripe.
// Thread-safe.
class Scheduler {
 public:
  using Factory = std::function<std::shared_ptr<Job>()>;
  // Called as a job ends, before those who wait for it return.
  using EndHandler = std::function<void(Job&)>;
  Scheduler(Members& members, Store& store, EndHandler on_end)
      : members_(members), store_(store), on_end_(std::move(on_end)) {}

  // Makes the job, or invalidates and returns the one that runs. Throws ECANCELED once stopped.
  // A limit is durable on return. Without one, a job that was cut short gets back its own.
  std::shared_ptr<Job> start(JobKind kind, const Factory& make, std::optional<uint64_t> limit = {});
  [[nodiscard]] std::shared_ptr<Job> find(JobKind kind) const;
  // Drops the stored limits of the jobs that do not run, since they have nothing left to do.
  void drop_unused_limits();
  // The most urgent first.
  [[nodiscard]] std::vector<Progress> progress() const;

  // Takes one step, whatever the limit says. False if there is no job.
  bool step();
  // Waits until a job may take a step, and then returns true. False at the deadline, or once
  // stopped.
  bool await_work(Clock::time_point deadline);
  // True once the job has ended, when its outcome may be read.
  bool await_end(const Job& job, Clock::time_point deadline);
  // False if stopped before the deadline.
  bool sleep_until(Clock::time_point deadline);

  // Waits for the step under way, and ends every job with a failure.
  void stop();
  [[nodiscard]] bool stopping() const { return stopping_; }

 private:
  [[nodiscard]] bool runs(const Job& job) const REQUIRES(mutex_);

  Members& members_;
  Store& store_;
  EndHandler on_end_;
  std::atomic<bool> stopping_ = false;

  Mutex step_mutex_;
  std::shared_ptr<Job> last_stepped_ GUARDED_BY(step_mutex_);

  mutable Mutex mutex_;
  Condition changed_;
  std::map<JobKind, std::shared_ptr<Job>> jobs_ GUARDED_BY(mutex_);
};

}  // namespace mendfs
