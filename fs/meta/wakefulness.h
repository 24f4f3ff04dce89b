#pragma once

#include <map>

#include "base/mutex.h"
#include "fs/meta/disk_tasks.h"

namespace mendfs {

// Tells which hard disks are awake anyway, from the requests that they have answered. Those of a
// checkpoint do not count, or each would be the reason for the next. Thread-safe.
class Wakefulness {
 public:
  explicit Wakefulness(const Members& members) : members_(members) {}

  // A checkpoint waits until the disks' other work has paused for this long.
  static constexpr std::chrono::seconds kPause{10};

  // Counts every disk as used just now, and no checkpoint before the next pause as its last.
  void rouse();
  // Counts every disk as asleep.
  void forget();
  // Whether all have been used in the last few seconds.
  [[nodiscard]] bool all_awake();

  // Of the disks that have been used since their last checkpoint.
  struct Use {
    Clock::time_point last = Clock::time_point::min();
    Disks awake;
    bool all = false;
  };
  [[nodiscard]] Use since_checkpoint();

  // Lives while a checkpoint is written to those disks.
  class Checkpointing {
   public:
    Checkpointing(Wakefulness& wakefulness, Disks disks);
    Checkpointing(const Checkpointing&) = delete;
    Checkpointing& operator=(const Checkpointing&) = delete;
    ~Checkpointing();

   private:
    Wakefulness& wakefulness_;
    const Disks disks_;
  };

 private:
  struct Activity {
    Clock::time_point answer;  // Its last, by running_time().
    Clock::time_point used = Clock::time_point::min();
    bool since_checkpoint = false;
  };
  void look(const Disks& disks) REQUIRES(mutex_);
  [[nodiscard]] Clock::time_point now() const { return members_.options().time->now(); }

  const Members& members_;
  Mutex mutex_;
  std::map<DiskId, Activity> activity_ GUARDED_BY(mutex_);
  Clock::time_point roused_ GUARDED_BY(mutex_) = Clock::time_point::min();
  bool checkpointing_ GUARDED_BY(mutex_) = false;
};

}  // namespace mendfs
