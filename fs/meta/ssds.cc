// What changes when SSDs hold the replicas: which of them to trust, and when the hard disks get a
// checkpoint.

#include <algorithm>

#include "fs/disk/label.h"
#include "fs/meta/meta_state.h"

namespace mendfs {
namespace {

// Leaves an hour for retries within the promised day.
constexpr std::chrono::hours kLongestLag{23};
// It doubles with each failure.
constexpr std::chrono::minutes kShortestShunning{1};
constexpr int kMostDoublings = 10;

}  // namespace

bool MetaStore::State::on_ssds() const {
  const MutexLock list(list_mutex);
  return !replicas.empty() &&
         std::ranges::all_of(replicas, [](const auto& one) { return one->disk().is_ssd(); });
}

// A bucket never sleeps, and its checkpoint may be all that is left after the loss of this machine.
bool MetaStore::State::lets_disks_sleep() const {
  return on_ssds() && !members.has_read_feature(kBucketFeature);
}

std::set<DiskId> MetaStore::State::trusted_ssds() const {
  std::set<DiskId> ssds;
  for (const MemberStatus& status : members.list()) {
    if (status.is_fit_ssd()) ssds.insert(status.member.id);
  }
  const MutexLock list(list_mutex);
  for (const auto& [id, until] : shunned_until) {
    if (time().now() < until) ssds.erase(id);
  }
  return ssds;
}

// Every SSD is meant to have a replica, so one that keeps failing would be filled without end.
void MetaStore::State::count_failure(DiskId id) {
  if (++failures[id] > 1) shun(id);
}

void MetaStore::State::shun(DiskId id) {
  const auto disk = members.disk(id);
  if (!disk || !disk->is_ssd()) return;
  shunned_until[id] =
      time().now() + kShortestShunning * (1 << std::min(failures[id], kMostDoublings));
}

void MetaStore::State::excuse_ssds() {
  for (const MemberStatus& status : members.list()) {
    if (!status.member.ssd || (status.online && status.ailment != Ailment::full)) continue;
    const MutexLock list(list_mutex);
    failures.erase(status.member.id);
    shunned_until.erase(status.member.id);
  }
}

void MetaStore::State::forgive_ssds() {
  shunned_until.clear();
  for (const MemberStatus& status : members.list()) {
    if (status.member.ssd) failures.erase(status.member.id);
  }
}

std::optional<MetaStore::State::Reach> MetaStore::State::reach_due(bool bulky, bool old) {
  Wakefulness::Use use = wakefulness.since_checkpoint();
  const Instant now = time().now();
  const MutexLock list(list_mutex);
  if (lag.common_commit == acknowledged) return std::nullopt;
  if (!lag.since) lag.since = now;
  if (now >= *lag.since + kLongestLag) {
    wakefulness.rouse();  // So that whatever else has waited for them is done now.
    return Reach();
  }
  if (bulky || old || now >= use.last + Wakefulness::kPause) {
    if (use.all || announced > lag.common_commit) return Reach();
    // Fewer copies might not outlive the losses that the code tolerates.
    if (use.awake.size() >= wanted && lag.commit != acknowledged) {
      return Reach{false, std::move(use.awake)};
    }
  }
  return bulky ? std::optional(Reach{false, {}}) : std::nullopt;
}

bool MetaStore::State::checkpoint_is_out_of_reach() const {
  const MutexLock list(list_mutex);
  const std::vector<DiskId>& holders = schedule.state.holders;
  return !holders.empty() && lag.commit != schedule.commit &&
         std::ranges::none_of(holders, [&](DiskId id) { return members.disk(id) != nullptr; });
}

Disks MetaStore::State::disks_in(const Reach& reach) const {
  Disks disks = active_disks(members);
  std::erase_if(disks, [&](const auto& disk) {
    return !reach.all && !disk->is_ssd() && std::ranges::count(reach.some, disk) == 0;
  });
  return disks;
}

bool MetaStore::is_on_ssds() const { return state_->on_ssds(); }

bool MetaStore::disks_rest() const {
  return state_->lets_disks_sleep() && !state_->wakefulness.all_awake();
}

void MetaStore::note_disks_awake() {
  if (state_->members.has_ssds()) state_->wakefulness.rouse();
}

void MetaStore::leave_ssds() {
  state_->members.drop_dead();
  state_->members.measure_space();
  maintain(static_cast<int>(state_->wanted));
}

std::vector<DiskId> MetaStore::shunned_ssds() const {
  std::vector<DiskId> ssds;
  const MutexLock list(state_->list_mutex);
  for (const auto& [id, until] : state_->shunned_until) {
    if (state_->time().now() < until) ssds.push_back(id);
  }
  return ssds;
}

void MetaStore::forgive_ssds() {
  const MutexLock list(state_->list_mutex);
  state_->forgive_ssds();
}

std::optional<MetaStore::Exposure> MetaStore::exposure() const {
  const State& state = *state_;
  const MutexLock list(state.list_mutex);
  const auto is_safe = [](const auto& one) { return one->intact() && !one->disk().is_ssd(); };
  const bool safe = state.replicas.empty() ? !state.loss.older || state.started
                                           : std::ranges::any_of(state.replicas, is_safe) ||
                                                 state.lag.commit == state.acknowledged;
  if (safe) return std::nullopt;
  Exposure exposure{.since = state.lag.time};
  if (state.lag.written) exposure.bytes = state.written - *state.lag.written;
  return exposure;
}

bool MetaStore::disks_refuse_checkpoints() const {
  if (!state_->on_ssds()) return false;
  const MutexLock list(state_->list_mutex);
  return state_->lag.refused;
}

void MetaStore::count_written(const Txn& /*txn*/, uint64_t bytes) { state_->written += bytes; }

}  // namespace mendfs
