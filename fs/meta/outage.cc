#include "fs/meta/outage.h"

#include <algorithm>
#include <thread>

#include "fs/disk/running_time.h"

namespace mendfs {
namespace {

constexpr std::chrono::milliseconds kOutagePoll{100};
// For this long after a disk's return, the replica on it may not be open again.
constexpr std::chrono::seconds kReturnTime{5};

}  // namespace

OutageWait::OutageWait(MetaStore& meta, bool probing)
    : meta_(meta), probing_(probing), start_(running_time()) {}

bool OutageWait::await_change(const Error& error) {
  if (error.code() != EIO && error.code() != EROFS) return false;
  Members& members = meta_.members();
  // The request may have been the first to meet the loss.
  if (tried_generation_ == 0) members.drop_dead();
  const Clock::duration deadline = members.options().disk.deadline;
  for (; !members.superseded(); std::this_thread::sleep_for(kOutagePoll)) {
    const uint64_t generation = members.generation();
    const auto [last_loss, last_return] = members.upheaval();
    const Clock::time_point now = running_time();
    const bool hopeful = now < std::min(start_, last_loss) + deadline;
    if (!hopeful && (now >= start_ + deadline || last_return + kReturnTime < start_)) return false;
    if (std::exchange(tried_generation_, generation) != generation) {
      meta_.revive();
      return true;
    }
    if (!hopeful) return false;
    if (probing_) members.probe();
  }
  return false;
}

}  // namespace mendfs
