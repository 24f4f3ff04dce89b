#pragma once

#include <array>
#include <cstdint>
#include <vector>

#include "base/mutex.h"
#include "base/time_source.h"

namespace mendfs {

// How a disk's answers compare with what the worst sound disk would need for the same requests.
// Time in the queue counts once, however many requests share it. Thread-safe.
class Pace {
 public:
  // Fewer answers than this say too little of a disk.
  static constexpr size_t kSampleAnswers = 6;
  static constexpr Clock::duration kShortestRest = std::chrono::seconds(1);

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
    Clock::time_point rest_ended = Clock::time_point::min();    // The first answer after a rest.
    Clock::time_point sample_began = Clock::time_point::min();  // Of the last kSampleAnswers.
    // The time beyond the allowance that prompt answers have not made up for.
    Clock::duration debt{};
    Clock::time_point in_debt_since;
    double load = 0;             // Of late: the time that answers took, over their allowance.
    uint64_t prompt_in_row = 0;  // The latest answers that kept their allowance.
  };
  [[nodiscard]] Reading read() const;
  void forgive();

 private:
  mutable Mutex mutex_;
  Reading reading_ GUARDED_BY(mutex_);
  std::array<Clock::time_point, kSampleAnswers> latest_ GUARDED_BY(mutex_){};
  uint64_t answers_ GUARDED_BY(mutex_) = 0;
  // In seconds. Each answer makes the earlier ones count for less.
  double taken_ GUARDED_BY(mutex_) = 0;
  double allowed_ GUARDED_BY(mutex_) = 0;
};

// Whether the disk has kept requests waiting for long.
bool is_suspect(const Pace::Reading& disk);
// Whether the peer has done enough, while that disk was late, to be compared with it.
bool is_comparable(const Pace::Reading& disk, const Pace::Reading& peer);
// Whether it is suspect, while half of its peers or more have been far quicker.
bool lags_behind(const Pace::Reading& disk, const std::vector<Pace::Reading>& peers);

}  // namespace mendfs
