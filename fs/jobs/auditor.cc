#include "fs/jobs/auditor.h"

#include <algorithm>

#include "base/log.h"
#include "base/text.h"
#include "fs/jobs/queries.h"
#include "fs/meta/disk_tasks.h"

namespace mendfs {

Auditor::Auditor(Members& members, Store& store) : members_(members), store_(store) {
  const std::vector<DiskId> lagging = store.meta().lagging_members();
  for (const MemberStatus& status : members.list()) {
    const DiskId id = status.member.id;
    if (status.older_copy || std::ranges::count(lagging, id) > 0) {
      suspects_ += status.member.is_data_disk() ? 1 : 0;
    } else if (store.meta().was_closed() && !store.mender().was_left_unswept(id)) {
      cleared_[id] = members.disk(id);
    }
  }
}

std::vector<std::string> Auditor::run(bool all) {
  const MutexLock lock(mutex_);
  return check(all);
}

void Auditor::run_unless_busy() {
  if (!mutex_.try_lock_until(std::chrono::system_clock::now() + std::chrono::seconds(2))) return;
  const MutexLock lock(mutex_, std::adopt_lock);
  check(false);
}

std::vector<MemberStatus> Auditor::unrecorded() const {
  std::vector<MemberStatus> disks = members_.list();
  std::erase_if(disks, [&](const MemberStatus& disk)
                           REQUIRES(mutex_) { return !unrecorded_.contains(disk.member.id); });
  return disks;
}

std::vector<MemberStatus> Auditor::older_members() {
  if (!mutex_.try_lock()) return {};
  const MutexLock lock(mutex_, std::adopt_lock);
  return unrecorded();
}

std::string Auditor::excess_loss() {
  const MutexLock lock(mutex_);
  const Census before = store_.table().census();
  if (suspects_ == 0 || suspects_ <= before.can_lose) return {};
  check(false);
  if (store_.table().census().lost_stripes <= before.lost_stripes) return {};
  return fmt::format(
      "members that are older than the pool lack more shards than it tolerates: {}. Put their "
      "newer versions back, or save what is left with 'mendfs extract', or go on without those "
      "shards with 'mendfs fsck --repair --accept-loss'",
      list_paths(unrecorded()));
}

std::vector<std::string> Auditor::check(bool all) {
  for (const MemberStatus& status : members_.list()) {
    const DiskId id = status.member.id;
    if (!status.older_copy || status.member.ssd || cleared_[id].lock() == members_.disk(id))
      continue;
    store_.mender().doubt(id, true);
    store_.mender().call_for_sweep(id);
  }
  std::vector<std::string> failures;
  for (const MemberStatus& status : members_.list()) {
    const DiskId id = status.member.id;
    const auto disk = members_.disk(id);
    if (!disk || status.member.ssd || (!all && cleared_[id].lock() == disk)) continue;
    try {
      if (const uint64_t absent = store_.mender().audit(id)) {
        news_ = true;
        if (!writing_) unrecorded_.insert(id);
        log_message(writing_ ? LogLevel::warning : LogLevel::info,
                    fmt::format("{} lacks {}", disk->path(), counted(absent, "shard")));
      }
      store_.mender().doubt(id, false);
    } catch (const Error& error) {
      rethrow_shortage(error);
      failures.push_back(
          fmt::format("The shards on {} could not be checked: {}.", disk->path(), error.what()));
      if (status.older_copy) continue;
    }
    cleared_[id] = disk;
  }
  return failures;
}

// A disk that waits for a sweep is checked at each opening, so the doubt outlives an unmount.
void Auditor::start_writing() {
  const MutexLock lock(mutex_);
  writing_ = true;
  for (const DiskId id : unrecorded_) cleared_.erase(id);
  for (const auto& disk : online_disks(members_)) {
    if (!disk->is_ssd() && cleared_[disk->id()].lock() != disk)
      store_.mender().call_for_sweep(disk->id());
  }
  if (!std::exchange(unrecorded_, {}).empty()) check(false);
}

}  // namespace mendfs
