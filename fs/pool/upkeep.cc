#include "fs/pool/upkeep.h"

#include <algorithm>
#include <utility>

#include "base/log.h"
#include "base/text.h"
#include "fs/jobs/chores.h"
#include "fs/jobs/jobs.h"
#include "fs/jobs/shard_allocator.h"
#include "fs/pool/replace.h"
#include "fs/tree/history/snapshots.h"

namespace mendfs {
namespace {

// In rounds, which are about two seconds apart.
constexpr uint64_t kQuietRounds = 30;
constexpr uint64_t kRetryRounds = 150;

// Well below the time after which anybody has a disk spin down.
constexpr std::chrono::seconds kWindDownTime{15};

Event::Kind event_of(Ailment ailment) {
  if (ailment == Ailment::none) return Event::Kind::disk_recovered;
  if (ailment == Ailment::read_only) return Event::Kind::disk_read_only;
  return ailment == Ailment::slow ? Event::Kind::disk_slow : Event::Kind::disk_full;
}

// Whether some disk is known to take no shards, so that writing one again would fail again.
bool has_known_fault(const Lineup& lineup) {
  return std::ranges::any_of(lineup, [](const auto& entry) {
    const MemberStatus& disk = entry.second;
    return disk.member.is_data_disk() && (!disk.takes_writes() || disk.ailment == Ailment::full);
  });
}

uint64_t damage_count(const DiskErrors& errors) { return errors.read + errors.checksum; }

}  // namespace

Upkeep::Upkeep(Pool::Parts& pool)
    : pool_(pool), reorderer_(*pool.members, pool.store, pool.logbook) {
  for (const auto& [disk, errors] : pool.store.mender().disk_errors()) {
    damage_[disk].announced = damage_count(errors);
  }
}

void Upkeep::start_threads() {
  const MutexLock lock(joining_);
  watcher_ = std::thread([this] { watch_for_ever(); });
  worker_ = std::thread([this] { work_for_ever(); });
}

void Upkeep::join_threads() {
  const MutexLock lock(joining_);
  if (watcher_.joinable()) watcher_.join();
  if (worker_.joinable()) worker_.join();
}

void Upkeep::watch() {
  const MutexLock lock(watching_);
  ++watches_;
  pool_.members->probe();
  announce_losses();
  announce_ailments();
  for (const StripeId id : pool_.store.mender().take_damaged()) {
    if (!pool_.lost.contains(id)) damage_pending_ = true;
  }
  if (pool_.lost.drop_changed()) damage_pending_ = true;
  announce_damage();
}

bool Upkeep::tick() {
  if (pool_.jobs.stopping()) return false;
  attempt("probe the disks", [&] { watch(); });
  const bool unsettled = tend();
  return pool_.jobs.step() || compact() || unsettled;
}

void Upkeep::watch_for_ever() {
  do {
    attempt("probe the disks", [&] { watch(); });
  } while (pool_.jobs.sleep_until(Clock::now() + pool_.options.probe_interval));
}

void Upkeep::work_for_ever() {
  Clock::time_point next_round;
  while (!pool_.jobs.stopping()) {
    if (Clock::now() >= next_round) {
      tend();
      next_round = Clock::now() + pool_.options.probe_interval;
    }
    // Compaction takes turns with the jobs, but redundancy comes first.
    const bool compacted = !pool_.jobs.find(JobKind::restore) && compact();
    if (pool_.jobs.await_work(compacted ? Clock::now() : next_round)) pool_.jobs.step();
  }
}

void Upkeep::announce_losses() {
  for (const auto& [id, disk] : take_lineup(*pool_.members)) {
    if (disk.online) {
      if (missing_.erase(id) > 0) log_warning("{} is back.", disk.member.path);
    } else if (missing_.insert(id).second) {
      pool_.announce({.kind = Event::Kind::disk_lost,
                      .subject = disk.member.path,
                      .message = fmt::format("{} is missing: {}", disk.member.path, disk.problem)});
    }
  }
}

void Upkeep::announce_ailments() {
  for (const auto& [id, disk] : take_lineup(*pool_.members)) {
    if (!disk.online) continue;
    const Ailment before = std::exchange(ailments_[id], disk.ailment);
    if (before == disk.ailment) continue;
    if (before == Ailment::full) damage_pending_ = true;  // It may lack shards.
    const bool well = disk.ailment == Ailment::none;
    pool_.announce(
        {.kind = event_of(disk.ailment),
         .subject = disk.member.path,
         .message = fmt::format("{} is {}{}.", disk.member.path, well ? "no longer " : "",
                                ailment_name(well ? before : disk.ailment)),
         .ok = well});
  }
}

void Upkeep::announce_damage() {
  const Lineup lineup = take_lineup(*pool_.members);
  for (const auto& [id, errors] : pool_.store.mender().disk_errors()) {
    Damage& damage = damage_[id];
    if (damage_count(errors) <= damage.announced || watches_ < damage.quiet_until) continue;
    damage = {.announced = damage_count(errors), .quiet_until = watches_ + kQuietRounds};
    const auto found = lineup.find(id);
    if (found == lineup.end() || !found->second.online) continue;
    const std::string& path = found->second.member.path;
    pool_.announce({.kind = Event::Kind::damage_found,
                    .subject = path,
                    .message = fmt::format("Found damage on {}, which has had {} and {}.", path,
                                           counted(errors.read, "read error"),
                                           counted(errors.checksum, "checksum error"))});
  }
}

bool Upkeep::tend() {
  if (!pool_.options.upkeep) return false;
  attempt("reopen the metadata", [&] { pool_.meta->revive(); });
  if (!pool_.members->writable()) return false;
  // Late disks may have brought the quorum that the pool was opened without.
  attempt("start writing", [&] {
    const MutexLock lock(pool_.reshaping);
    pool_.start_writing();
  });
  if (!pool_.writable()) return false;

  const uint64_t round = rounds_++;
  const bool retry = round % kRetryRounds == 0;
  bool busy = false;
  attempt("replicate the metadata", [&] { tend_replicas(*pool_.members, pool_.store); });
  attempt("mend the labels", [&] { tend_labels(*pool_.members, pool_.store); });
  attempt("check the members", [&] { pool_.auditor.run(); });
  if (pool_.auditor.take_news()) damage_pending_ = true;
  attempt("take a disk back", [&] { reinstate(); });
  attempt("start a rebuild", [&] { rebuild_overdue(retry); });
  attempt("resume the jobs", [&] { resume_jobs(retry); });
  attempt("tidy up", [&] {
    if (pool_.jobs.progress().empty()) sweep_disks(*pool_.members, pool_.store);
    // The checkpoint that follows the disks' work should leave nothing for a later one.
    if (retry || (pool_.meta->is_on_ssds() && !pool_.meta->disks_rest())) pool_.logbook.save();
    if (!pool_.options.background && pool_.meta->checkpoint_due()) pool_.meta->tend_checkpoint();
    busy = pool_.compactor.look_for_work(pool_.options.background);
    busy = reorderer_.look_for_work() || busy;
  });
  attempt("keep the schedule of snapshots", [&] { busy = pool_.schedule.tend() || busy; });
  attempt("come to rest", [&] { wind_down(); });
  return busy;
}

// Writes now what would otherwise fall due minutes later, and wake the disks or keep them awake.
void Upkeep::wind_down() {
  const Clock::time_point now = pool_.options.members.time->now();
  const uint64_t commit = pool_.meta->last_commit();
  if (std::exchange(seen_commit_, commit) != commit) quiet_since_ = now;
  const History history = pool_.logbook.history();
  if (std::exchange(seen_history_, history) != history) quiet_since_ = now;
  if (!quiet_since_ || now < *quiet_since_ + kWindDownTime) return;
  quiet_since_.reset();
  pool_.logbook.save();
  pool_.meta->disks_rest() ? pool_.store.log().sync() : pool_.store.log().commit();
  seen_commit_ = pool_.meta->last_commit();
  if (!pool_.meta->has_gaps()) pool_.meta->tend_checkpoint();
}

void Upkeep::rebuild_overdue(bool retry) {
  const auto grace = pool_.options.grace;
  if (!grace) return;
  std::set<DiskId> overdue;
  for (const MemberStatus& disk : missing_disks(take_lineup(*pool_.members))) {
    if (disk.member.role == Role::active &&
        pool_.options.members.time->now() - disk.offline_since >= *grace) {
      overdue.insert(disk.member.id);
    }
  }
  // An attempt scans the stripes, so repeat it only when something has changed.
  const bool news =
      std::exchange(overdue_, overdue) != overdue || generation_ != pool_.members->generation();
  if (overdue.empty() || !(news || retry)) return;
  // So many disks at once are a cable or a controller, and giving up on them would help nobody.
  if (!excess_loss(*pool_.members, pool_.store).empty()) return;

  if (news && pool_.meta->is_on_ssds()) pool_.store.log().free_dead_shards();
  const MutexLock lock(pool_.reshaping);
  const Replacements chosen = choose_replacements(pool_, {}, overdue);
  if (news && !chosen.obstacle.empty()) log_warning("cannot rebuild unasked: {}", chosen.obstacle);
  replace_disks(pool_, chosen.steps, Departure::overdue);
}

// A disk that comes back before the others have absorbed it stays. Nobody asked for a smaller pool.
void Upkeep::reinstate() {
  const auto returned = [&] {
    std::vector<MemberStatus> disks = pool_.members->list();
    std::erase_if(disks, [](const MemberStatus& disk) {
      return !disk.online || disk.member.departure != Departure::overdue ||
             disk.member.successor != DiskId{};
    });
    return disks;
  };
  if (returned().empty()) return;
  const MutexLock lock(pool_.reshaping);
  for (const MemberStatus& disk : returned()) pool_.members->set_role(disk.member.id, Role::active);
}

void Upkeep::resume_jobs(bool retry) {
  const uint64_t generation = pool_.members->generation();
  const bool reshaped = std::exchange(generation_, generation) != generation;
  if (reshaped) pool_.lost.clear();
  const Lineup lineup = take_lineup(*pool_.members);
  const Census census = pool_.store.table().census();

  if (!pool_.jobs.find(JobKind::restore)) {
    const bool damaged = damage_pending_.exchange(false);
    // With every disk there, a new degraded stripe means that a write failed.
    const bool worse =
        std::exchange(degraded_stripes_, census.degraded_stripes) < census.degraded_stripes &&
        !has_known_fault(lineup);
    const bool leaving = std::ranges::any_of(
        lineup, [](const auto& entry) { return entry.second.member.role == Role::leaving; });
    const bool unfinished = leaving || census.degraded_stripes > 0;
    // While a fault lasts and nothing is written, another try would only wake the disks.
    const bool again = retry && (std::exchange(retried_commit_, seen_commit_) != seen_commit_ ||
                                 !has_known_fault(lineup));
    if (damaged || worse || (unfinished && (reshaped || again))) start_restore(pool_.job_context);
  }
  if (!reshaped && !retry) return;
  if (!pool_.jobs.find(JobKind::rebalance) &&
      ShardAllocator(*pool_.members, pool_.store).unbalanced()) {
    start_rebalance(pool_.job_context);
  }
  if (!pool_.jobs.find(JobKind::convert) && census.other_code_stripes > 0)
    start_convert(pool_.job_context);
  if (std::exchange(resumed_, true)) return;
  resume_fsck(pool_.job_context);
  pool_.jobs.drop_unused_limits();
}

void Upkeep::rest_until_changed() { resting_commit_ = pool_.meta->last_commit(); }

bool Upkeep::compact() {
  bool tidied = false;
  if (pool_.writable())
    attempt("clear away a snapshot", [&] { tidied = pool_.tree.snapshots().tidy(); });
  if (tidied) return true;
  if (resting_commit_ == pool_.meta->last_commit() || pool_.meta->disks_rest()) return false;
  // It could free nothing, and would take the room that the checkpoint needs.
  if (pool_.meta->disks_refuse_checkpoints()) return false;
  bool compacted = false;
  if (pool_.writable()) attempt("compact", [&] { compacted = pool_.compactor.step(); });
  if (pool_.writable() && !compacted)
    attempt("order a file", [&] { compacted = reorderer_.step(); });
  return compacted;
}

void Upkeep::attempt(const char* what, const std::function<void()>& chore) {
  std::string complaint;
  try {
    chore();
  } catch (const std::exception& error) {
    complaint = error.what();
  }
  const MutexLock lock(complaining_);
  const bool repeated = std::exchange(complaints_[what], complaint) == complaint;
  if (!complaint.empty() && !repeated && !pool_.jobs.stopping()) {
    log_error("cannot {}: {}", what, complaint);
  }
}

}  // namespace mendfs
