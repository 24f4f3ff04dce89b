#include "fs/disk/running_time.h"

#include <algorithm>
#include <thread>

#include "base/mutex.h"

namespace mendfs {
namespace {

constexpr std::chrono::milliseconds kBeatInterval{200};
// Of a longer gap between two readings, the rest was a pause.
constexpr Clock::duration kLongestBeat = 2 * kBeatInterval;

class RunningClock {
 public:
  Clock::time_point read() {
    const MutexLock lock(mutex_);
    const Clock::time_point real = Clock::now();
    const Clock::duration gap = real - last_read_;
    last_read_ = real;
    time_ += beating_ ? std::min(gap, kLongestBeat) : gap;
    if (!beating_) start_beating();
    return time_;
  }

 private:
  // For want of a thread, pauses count until there is one.
  void start_beating() REQUIRES(mutex_) {
    try {
      std::thread([this] {
        for (;; std::this_thread::sleep_for(kBeatInterval)) read();
      }).detach();
      beating_ = true;
    } catch (const std::exception&) {
      return;
    }
  }

  Mutex mutex_;
  Clock::time_point last_read_ GUARDED_BY(mutex_) = Clock::now();
  Clock::time_point time_ GUARDED_BY(mutex_) = last_read_;
  bool beating_ GUARDED_BY(mutex_) = false;
};

}  // namespace

Clock::time_point running_time() {
  // Never destroyed, since its thread outlives main().
  static auto* const clock = new RunningClock;
  return clock->read();
}

}  // namespace mendfs
