#pragma once

#include <atomic>
#include <chrono>
#include <functional>
#include <set>
#include <thread>

#include "base/mutex.h"
#include "base/time_source.h"
#include "fs/log/core.h"
#include "fs/log/sealer.h"

namespace mendfs {

// Decides when stripes are closed and commits are cut, and keeps appends out of their way. The
// threads only do early what a writer or commit() would otherwise do itself. Thread-safe.
class Committer {
 public:
  explicit Committer(StoreCore& core) : core_(core) {}
  ~Committer() { stop_threads(); }
  void start_threads();
  void stop_threads();

  // Takes the gate once there is memory for `bytes` in that lane. Returns false, without the gate,
  // unless `fits` then holds.
  bool enter(Lane lane, size_t bytes, const std::function<bool()>& fits);
  void leave();
  // The same if nothing was appended. It may be called under the metadata lock.
  void leave_at_once();
  // A commit follows soon after the last of these calls.
  void note_change();
  // Waits while too much metadata is uncommitted.
  void relieve();

  enum class Sealing { if_large, unless_tiny, always };
  // Then unlinks the files that this has freed. If those are many, or the checkpoint that they
  // wait for would take long, a thread goes on with them.
  void commit(Sealing sealing);
  // Unlinks some more of those now. False if there were none.
  bool hurry_unlinking();
  void catch_up();

  // Marks reported shards as missing, and returns their stripes and those that commits marked.
  std::vector<StripeId> take_damaged();

 private:
  void pass_gate() ACQUIRE(gate_);
  // The gate crosses scopes: a StripeLog::Room holds it from enter() to leave().
  void entered() const ASSUME_HELD(gate_) {}
  void commit_between_stripes();
  bool close_for_commit(Sealing sealing) REQUIRES(gate_);
  void cut(Sealing sealing) REQUIRES(committing_);
  void cut_or_leave_ssds(Sealing sealing) REQUIRES(committing_);
  void record_state(Txn& txn);
  void mark_damage(Txn& txn);
  void commit_quietly();
  [[nodiscard]] Clock::time_point next_commit() const REQUIRES(waking_);
  void run_timer();
  void run_collector();
  void run_checkpointer();
  bool collect(Priority priority = Priority::foreground);
  void wake_collector();
  [[nodiscard]] bool may_cover() const;
  void cover();
  [[nodiscard]] bool should_shrink() const;
  void tend_metadata();

  StoreCore& core_;
  Sealer sealer_{core_};
  Mutex committing_;
  std::atomic<uint64_t> commits_begun_ = 0;
  uint64_t last_success_ GUARDED_BY(committing_) = 0;
  std::atomic<Clock::time_point> last_begun_ = Clock::now();
  std::atomic<Clock::time_point> last_change_{};
  std::atomic<bool> changed_ = false;  // Since the last commit began.
  std::atomic<bool> failing_ = false;

  Mutex turnstile_;  // Keeps a busy writer from taking the gate again and again.
  Mutex gate_;
  Clock::time_point last_cut_ GUARDED_BY(gate_);
  Clock::time_point last_rotation_ GUARDED_BY(gate_);  // When a writer last closed a stripe.
  std::atomic<bool> commit_now_ = false;               // The next rotation would be too late.
  std::atomic<bool> streaming_ = false;                // The last commit named new shards.
  std::atomic<Clock::time_point> last_cover_ = core_.members.options().time->now();
  std::atomic<Clock::time_point> next_cover_{};

  std::set<StripeId> damaged_;  // Guarded by the metadata lock.

  Mutex waking_;
  // One for each waiter, since a commit for a small fsync takes less time than waking them all.
  Condition timer_wake_;
  Condition collector_wake_;
  Condition checkpointer_wake_;
  Condition cut_made_;
  Clock::time_point timer_due_ GUARDED_BY(waking_);
  bool stopping_ GUARDED_BY(waking_) = false;
  uint64_t cuts_ GUARDED_BY(waking_) = 0;
  Clock::time_point quiet_credit_ GUARDED_BY(waking_);  // See next_commit().
  bool commit_wanted_ GUARDED_BY(waking_) = false;
  bool checkpoint_wanted_ GUARDED_BY(waking_) = true;
  std::vector<std::thread> threads_;
  std::atomic<bool> threaded_ = false;
};

}  // namespace mendfs
