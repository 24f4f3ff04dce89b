#include "fs/meta/wakefulness.h"

#include <algorithm>

namespace mendfs {
namespace {

// Both are well below the time after which anybody has a disk spin down. A disk counts as awake
// for the first, and for the second while others are still in use.
constexpr std::chrono::seconds kAwakeTime{15};
constexpr std::chrono::seconds kAwakeTimeInCompany{30};

}  // namespace

void Wakefulness::look(const Disks& disks) {
  for (const auto& disk : disks) {
    const Clock::time_point answer = disk->pace().read().last_answer;
    Activity& activity = activity_.try_emplace(disk->id(), Activity{answer}).first->second;
    if (!checkpointing_ && activity.answer != answer) activity = {answer, now(), true};
  }
}

void Wakefulness::rouse() {
  const Disks disks = shard_disks(members_);
  const MutexLock lock(mutex_);
  for (const auto& disk : disks) {
    activity_[disk->id()] = {disk->pace().read().last_answer, now(), true};
  }
  roused_ = now();
}

void Wakefulness::forget() {
  const MutexLock lock(mutex_);
  for (auto& [id, activity] : activity_) activity = {activity.answer};
  roused_ = Clock::time_point::min();
}

bool Wakefulness::all_awake() {
  const Disks disks = shard_disks(members_);
  const MutexLock lock(mutex_);
  look(disks);
  return std::ranges::all_of(disks, [&](const auto& disk) REQUIRES(mutex_) {
    return now() < activity_.at(disk->id()).used + kAwakeTime;
  });
}

Wakefulness::Use Wakefulness::since_checkpoint() {
  const Disks disks = shard_disks(members_);
  const MutexLock lock(mutex_);
  look(disks);
  Use use;
  for (const auto& disk : disks) {
    const Activity& activity = activity_.at(disk->id());
    if (!activity.since_checkpoint) continue;
    use.last = std::max(use.last, activity.used);
    if (now() < activity.used + kAwakeTimeInCompany) use.awake.push_back(disk);
  }
  if (now() >= use.last + kAwakeTime) use.awake.clear();
  use.all = use.awake.size() == disks.size();
  return use;
}

Wakefulness::Checkpointing::Checkpointing(Wakefulness& wakefulness, Disks disks)
    : wakefulness_(wakefulness), disks_(std::move(disks)) {
  const MutexLock lock(wakefulness_.mutex_);
  wakefulness_.look(disks_);
  wakefulness_.checkpointing_ = true;
}

Wakefulness::Checkpointing::~Checkpointing() {
  const MutexLock lock(wakefulness_.mutex_);
  wakefulness_.checkpointing_ = false;
  for (const auto& disk : disks_) {
    const auto found = wakefulness_.activity_.find(disk->id());
    found->second.answer = disk->pace().read().last_answer;
    found->second.since_checkpoint = wakefulness_.now() < wakefulness_.roused_ + kPause;
  }
}

}  // namespace mendfs
