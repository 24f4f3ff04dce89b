#include "fs/log/lanes.h"

#include <algorithm>

namespace mendfs {
namespace {

constexpr Lane kFirstStreamLane = kMaintenanceLane + 1;
constexpr uint64_t kStreamBytes = 64 * kKiB;
// File servers pass a client's writes on through several threads, slightly out of order.
constexpr uint64_t kStreamDisorderBytes = 8 * kMiB;
// A stream that has let so many writes of others pass, or has paused this long, may have ended.
constexpr uint64_t kVacantAfterWrites = 64;
constexpr std::chrono::seconds kVacantAfter{5};

}  // namespace

Lane Lanes::choose(Origin origin, uint64_t bytes) {
  const MutexLock lock(mutex_);
  const Clock::time_point now = Clock::now();
  Run& run = runs_[origin.file % runs_.size()];
  const uint64_t before = run.file == origin.file && run.end == origin.offset ? run.bytes : 0;
  run = {origin.file, origin.offset + bytes, before + bytes};

  Lane lane = kSharedLane;
  for (Lane own = kFirstStreamLane; own < kLanes; ++own) {
    const Run& last = last_[own].run;
    const uint64_t distance = std::max(last.end, origin.offset) - std::min(last.end, origin.offset);
    if (last.bytes > 0 && last.file == origin.file && distance <= kStreamDisorderBytes) lane = own;
  }
  if (lane == kSharedLane && before >= kStreamBytes && last_[lane].run.file != origin.file) {
    lane = vacant_lane(now);
  }
  last_[lane] = {run, ++writes_, now};
  return lane;
}

// The lowest, so that few stripes are open. The shared one if there are too many streams.
Lane Lanes::vacant_lane(Clock::time_point now) const {
  for (Lane lane = kFirstStreamLane; lane < kLanes; ++lane) {
    const LastWrite& last = last_[lane];
    if (last.number == 0 || writes_ > last.number + kVacantAfterWrites ||
        now > last.time + kVacantAfter) {
      return lane;
    }
  }
  return kSharedLane;
}

}  // namespace mendfs
