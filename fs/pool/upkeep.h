#pragma once

#include <atomic>
#include <map>
#include <set>
#include <thread>

#include "base/mutex.h"
#include "fs/jobs/history.h"
#include "fs/jobs/reorderer.h"
#include "fs/pool/pool.h"

namespace mendfs {

// What an open pool does unasked. One thread only watches the disks, so that no job can delay the
// news of a loss. Another starts the jobs that the pool's state calls for, and runs all jobs.
class Upkeep {
 public:
  explicit Upkeep(Pool::Parts& pool);

  void start_threads();
  // Follows Scheduler::stop().
  void join_threads();

  // Probes the disks, and announces losses, ailments and damage. Thread-safe.
  void watch();
  // Compaction and ordering wait for the next commit.
  void rest_until_changed();
  // One round of both threads' work. See Pool::tick().
  bool tick();

 private:
  void watch_for_ever();
  void work_for_ever();
  void announce_losses() REQUIRES(watching_);
  void announce_ailments() REQUIRES(watching_);
  void announce_damage() REQUIRES(watching_);

  // Returns whether the next round may find more to do.
  bool tend();
  void rebuild_overdue(bool retry);
  void reinstate();
  void resume_jobs(bool retry);
  bool compact();
  void wind_down();
  // Logs a failure instead of throwing it, and only once while it repeats.
  void attempt(const char* what, const std::function<void()>& chore);

  Pool::Parts& pool_;
  std::atomic<bool> damage_pending_ = false;
  std::atomic<uint64_t> resting_commit_ = 0;

  Mutex watching_;
  uint64_t watches_ GUARDED_BY(watching_) = 0;
  std::set<DiskId> missing_ GUARDED_BY(watching_);
  std::map<DiskId, Ailment> ailments_ GUARDED_BY(watching_);
  struct Damage {
    uint64_t announced = 0;
    uint64_t quiet_until = 0;  // In watches.
  };
  std::map<DiskId, Damage> damage_ GUARDED_BY(watching_);

  // For the working thread alone.
  Reorderer reorderer_;
  uint64_t rounds_ = 0;
  bool resumed_ = false;
  std::optional<uint64_t> generation_;
  uint64_t degraded_stripes_ = 0;
  std::set<DiskId> overdue_;
  uint64_t seen_commit_ = 0;
  History seen_history_;
  std::optional<Clock::time_point> quiet_since_;  // Empty once the pool has wound down.
  uint64_t retried_commit_ = 0;

  Mutex complaining_;
  std::map<std::string, std::string> complaints_ GUARDED_BY(complaining_);

  Mutex joining_;
  std::thread watcher_ GUARDED_BY(joining_);
  std::thread worker_ GUARDED_BY(joining_);
};

}  // namespace mendfs
