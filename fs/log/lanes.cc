#include "fs/log/lanes.h"

#include <algorithm>
#include <utility>

namespace mendfs {
namespace {

constexpr Lane kFirstStreamLane = kMaintenanceLane + 1;
constexpr uint64_t kStreamBytes = 64 * kKiB;
// A slower one would have too little for a stripe of its own at each commit.
constexpr double kStreamBytesPerSecond = 300e3;
constexpr std::chrono::seconds kRateGrace{1};
constexpr std::chrono::seconds kRateWindow{10};
// File servers pass a client's writes on through several threads, slightly out of order.
constexpr uint64_t kStreamDisorderBytes = 8 * kMiB;
// A stream that has let so many writes of others pass, or has paused this long, may have ended.
constexpr uint64_t kVacantAfterWrites = 64;
constexpr std::chrono::seconds kVacantAfter{5};

}  // namespace

Lane Lanes::choose(Origin origin, uint64_t bytes, Clock::time_point now) {
  const MutexLock lock(mutex_);
  Run& run = runs_[origin.file % runs_.size()];
  if (run.bytes == 0 || run.file != origin.file || run.end != origin.offset) run = {.since = now};
  const std::chrono::duration<double> age = now - run.since;
  const bool trickles =
      age > kRateGrace && static_cast<double>(run.bytes) < kStreamBytesPerSecond * age.count();
  const bool streams = run.bytes >= kStreamBytes && !trickles;
  run = {origin.file, origin.offset + bytes, run.bytes + bytes, run.since};
  if (age > kRateWindow) {
    run.bytes = divide_up(run.bytes, 2);
    run.since += (now - run.since) / 2;
  }
  const bool interrupted = std::exchange(last_file_, origin.file) != origin.file;
  if (streams && interrupted) contended_until_ = writes_ + kVacantAfterWrites;

  Lane lane = kSharedLane;
  for (Lane own = kFirstStreamLane; own < kLanes && !trickles; ++own) {
    const Run& last = last_[own].run;
    const uint64_t distance = std::max(last.end, origin.offset) - std::min(last.end, origin.offset);
    if (last.bytes > 0 && last.file == origin.file && distance <= kStreamDisorderBytes) lane = own;
  }
  // Beside other streams, a file's first bytes would be parted from the rest.
  const bool starts = origin.offset == 0 && bytes >= kStreamBytes && writes_ < contended_until_;
  if (lane == kSharedLane && (starts || (streams && last_[lane].run.file != origin.file))) {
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
