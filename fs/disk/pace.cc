#include "fs/disk/pace.h"

#include <algorithm>

namespace mendfs {
namespace {

using namespace std::chrono_literals;
using Seconds = std::chrono::duration<double>;

// Several times what a laptop's disk needs behind USB 2.
constexpr Seconds kRequestAllowance = 100ms;
constexpr Seconds kSyncAllowance = 250ms;
constexpr double kLeastBytesPerSecond = 4e6;

// No single stall, such as the retries over a bad sector, makes a disk slow.
constexpr Seconds kMostExcess = 2s;
constexpr Clock::duration kSlowDebt = 5s;
// The shortest time after which a disk can be set to spin down.
constexpr Clock::duration kShortestStandby = 5s;
constexpr Clock::duration kRecentWork = 30s;
constexpr Clock::duration kSameTime = 10s;
constexpr double kFading = 7.0 / 8;
constexpr double kSlowFactor = 5;

}  // namespace

void Pace::note(const Answer& answer) {
  const Seconds allowed = (answer.sync ? kSyncAllowance : kRequestAllowance) +
                          Seconds(static_cast<double>(answer.bytes) / kLeastBytesPerSecond);
  const MutexLock lock(mutex_);
  const Clock::time_point before = reading_.last_answer;
  reading_.last_answer = std::max(before, answer.answered);
  if (before + kShortestRest < answer.asked) reading_.rest_ended = answer.answered;
  if (before + kRecentWork < answer.asked) reading_.debt = {};
  const Seconds taken = std::min<Seconds>(reading_.last_answer - std::max(before, answer.asked),
                                          allowed + kMostExcess);
  const bool prompt = taken <= allowed;
  if (!prompt && before + kShortestStandby <= answer.asked) return;  // It may have had to spin up.

  latest_.at(answers_++ % kSampleAnswers) = reading_.last_answer;
  if (answers_ >= kSampleAnswers) reading_.sample_began = latest_.at(answers_ % kSampleAnswers);
  if (reading_.debt == Clock::duration()) reading_.in_debt_since = answer.asked;
  reading_.prompt_in_row = prompt ? reading_.prompt_in_row + 1 : 0;
  const auto excess = std::chrono::duration_cast<Clock::duration>(taken - allowed);
  reading_.debt = std::clamp(reading_.debt + excess, Clock::duration(), 2 * kSlowDebt);
  taken_ = taken_ * kFading + taken.count();
  allowed_ = allowed_ * kFading + allowed.count();
  reading_.load = taken_ / allowed_;
}

Pace::Reading Pace::read() const {
  const MutexLock lock(mutex_);
  return reading_;
}

void Pace::forgive() {
  const MutexLock lock(mutex_);
  reading_.debt = {};
}

bool is_suspect(const Pace::Reading& disk) { return disk.debt >= kSlowDebt; }

bool is_comparable(const Pace::Reading& disk, const Pace::Reading& peer) {
  const Clock::time_point since = std::max(disk.in_debt_since, disk.last_answer - kSameTime);
  return (peer.debt < kMostExcess ? peer.sample_began : peer.last_answer) >= since;
}

bool lags_behind(const Pace::Reading& disk, const std::vector<Pace::Reading>& peers) {
  if (!is_suspect(disk)) return false;
  const auto brisk = std::ranges::count_if(peers, [&](const Pace::Reading& peer) {
    return is_comparable(disk, peer) && peer.debt < kMostExcess &&
           peer.load <= std::min(1.0, disk.load / kSlowFactor);
  });
  return brisk > 0 && 2 * brisk >= std::ssize(peers);
}

}  // namespace mendfs
