#pragma once

#include <cstdint>
#include <vector>

#include "base/mutex.h"
#include "base/time_source.h"

namespace mendfs {

// How a disk's answers compare with what the worst sound disk would need for the same requests.
// Time in the queue counts once, however many requests share it. Thread-safe.
class Pace {
 public:
  // A request that reached the device. Its times are of running_time().
  struct Answer {
    Clock::time_point asked;
    Clock::time_point answered;
    uint64_t bytes = 0;
    bool sync = false;
  };
  void note(const Answer& answer);

  struct Reading {
    Clock::time_point last_answer = Clock::time_point::min();
    // The time beyond the allowance that prompt answers have not made up for.
    Clock::duration debt{};
    double load = 0;             // Of late: the time that answers took, over their allowance.
    uint64_t prompt_in_row = 0;  // The latest answers that kept their allowance.
  };
  [[nodiscard]] Reading read() const;
  void forgive();

 private:
  mutable Mutex mutex_;
  Reading reading_ GUARDED_BY(mutex_);
  // In seconds. Each answer makes the earlier ones count for less.
  double taken_ GUARDED_BY(mutex_) = 0;
  double allowed_ GUARDED_BY(mutex_) = 0;
};

// Whether the disk has kept requests waiting for long, while its peers at work have not.
bool lags_behind(const Pace::Reading& disk, const std::vector<Pace::Reading>& peers);

}  // namespace mendfs
