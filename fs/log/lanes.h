#pragma once

#include <array>

#include "base/mutex.h"
#include "base/time_source.h"
#include "fs/log/stripe_log.h"

namespace mendfs {

// Each lane has an open stripe of its own.
using Lane = size_t;
constexpr Lane kSharedLane = 0;
constexpr Lane kMaintenanceLane = 1;
constexpr size_t kLanes = 10;

// Keeps files that are written side by side out of each other's stripes. All writes begin in the
// shared lane, where files that follow each other stay. A file that is written in order, and at
// more than a trickle, moves to a lane of its own once another's bytes come between two of its
// writes. Thread-safe.
class Lanes {
 public:
  Lane choose(Origin origin, uint64_t bytes, Clock::time_point now);

 private:
  // Writes that follow each other in one file.
  struct Run {
    uint64_t file = 0;
    uint64_t end = 0;
    uint64_t bytes = 0;  // Since that time. Both forget what is long past.
    Clock::time_point since;
  };
  struct LastWrite {
    Run run;
    uint64_t number = 0;
    Clock::time_point time;
  };
  [[nodiscard]] Lane vacant_lane(Clock::time_point now) const REQUIRES(mutex_);

  Mutex mutex_;
  uint64_t writes_ GUARDED_BY(mutex_) = 0;
  uint64_t last_file_ GUARDED_BY(mutex_) = 0;
  uint64_t contended_until_ GUARDED_BY(mutex_) = 0;  // In writes. Streams run side by side.
  std::array<Run, 509> runs_ GUARDED_BY(mutex_);     // By a hash of the file.
  std::array<LastWrite, kLanes> last_ GUARDED_BY(mutex_);
};

}  // namespace mendfs
