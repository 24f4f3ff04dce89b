#pragma once

#include <thread>

#include "base/time_source.h"

namespace mendfs {

// Lets a thread look for an answer again and again, where it would otherwise sleep. Waking a thread
// and its core takes about as long as an SSD needs for a block.
class Poller {
 public:
  // Yields the core once. Returns false at once if the caller should now go to sleep.
  bool yield_before(Clock::time_point give_up) {
    const Clock::time_point now = Clock::now();
    if (now >= give_up || now < poll_from_) return false;
    std::this_thread::yield();
    const Clock::time_point after = Clock::now();
    if (after - now > kLostTurn) poll_from_ = after + kPause;
    return true;
  }

 private:
  // A thread that yields to a busy one waits out its whole turn, while a sleeper is woken at once.
  // So a yield that took this long ends polling for a while.
  static constexpr std::chrono::milliseconds kLostTurn{1};
  static constexpr std::chrono::milliseconds kPause{100};

  Clock::time_point poll_from_;
};

}  // namespace mendfs
