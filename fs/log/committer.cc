#include "fs/log/committer.h"

#include <algorithm>

#include "base/error.h"
#include "base/log.h"
#include "base/mutex.h"
#include "fs/log/late_records.h"

namespace mendfs {
namespace {

using namespace std::chrono_literals;

// Leaves a commit two seconds to finish within the promised five.
constexpr auto kCommitInterval = 3s;
// A streaming writer commits somewhat earlier, just after it has filled a stripe, since a commit at
// any other time would seal a short one.
constexpr auto kEarlyCommit = 2700ms;
constexpr auto kLongestWaitForCut = 1s;
// Writers that pause for this long are taken to be done. Those that keep coming back, after so many
// such commits, are a trickle, which must pause for longer.
constexpr auto kQuietTime = 250ms;
constexpr int kQuietCommits = 8;
constexpr auto kTrickleQuietTime = 1250ms;

// A commit stores up to this many new bytes of a stripe as tail records, and seals it for more.
// Tail records are quick, but each replica writes them several times. So they take fewer bytes when
// commits are far apart, unless that would wake the hard disks.
constexpr uint64_t kTailBatchBytes = 4 * kMiB;
constexpr uint64_t kTrickleBatchBytes = 96 * kKiB;
constexpr auto kTrickleInterval = 200ms;
constexpr uint64_t kTinyStripeBytes = kMiB;

// After a larger commit, the disks are asked what room it has left.
constexpr size_t kMeasuredCommitBytes = 16 * kKiB;
// Half of this calls for a commit.
constexpr size_t kDirtyWaitBytes = 32 * kMiB;

constexpr auto kTidyingInterval = 15s;

// Checkpoints that only let files be unlinked take this share of the time, after a burst.
constexpr int kCoverPeriods = 100;
constexpr auto kCoverBurst = 30s;
constexpr auto kLongestCoverWait = 15s;
constexpr auto kStreamingCoverWait = 60s;

}  // namespace

void Committer::start_threads() {
  threaded_ = true;
  threads_.emplace_back([this] { run_timer(); });
  sealer_.start_threads();
  threads_.emplace_back([this] { run_collector(); });
  threads_.emplace_back([this] { run_checkpointer(); });
}

void Committer::stop_threads() {
  {
    const MutexLock lock(waking_);
    stopping_ = true;
  }
  for (Condition* waiter : {&timer_wake_, &collector_wake_, &checkpointer_wake_, &cut_made_}) {
    waiter->notify_all();
  }
  for (std::thread& thread : std::exchange(threads_, {})) thread.join();
  sealer_.stop_threads();
  threaded_ = false;
}

void Committer::note_change() {
  last_change_ = Clock::now();
  if (changed_.exchange(true)) return;
  const MutexLock lock(waking_);
  if (next_commit() < timer_due_) timer_wake_.notify_all();
}

Clock::time_point Committer::next_commit() const {
  const Clock::time_point latest = last_begun_.load() + kCommitInterval;
  if (!changed_) return latest;
  // A writer that waits for a stripe to be sealed has not paused.
  const bool sealing = core_.unsealed.load().closed_bytes > 0;
  const Clock::time_point now = Clock::now();
  const bool trickle = quiet_credit_ > now + kQuietCommits * kCommitInterval;
  return std::min(
      latest, (sealing ? now : last_change_.load()) + (trickle ? kTrickleQuietTime : kQuietTime));
}

void Committer::run_timer() {
  MutexLock lock(waking_);
  Clock::time_point next_tidying;
  while (!stopping_) {
    const Clock::time_point due = next_commit();
    const Clock::time_point now = Clock::now();
    if (!std::exchange(commit_wanted_, false) && now < due) {
      timer_due_ = due;
      timer_wake_.wait_until(waking_, due);
      continue;
    }
    if (changed_) {
      quiet_credit_ = std::clamp(quiet_credit_ + 2 * kCommitInterval, now,
                                 now + (kQuietCommits + 2) * kCommitInterval);
    }
    lock.unlock();
    commit_quietly();
    core_.io.close_offline();
    if (now >= next_tidying) {
      next_tidying = now + kTidyingInterval;
      core_.reader.trim();
      free_idle_buffers();
    }
    lock.lock();
  }
}

void Committer::run_collector() {
  MutexLock lock(waking_);
  for (;;) {
    collector_wake_.wait(waking_,
                         [&]() REQUIRES(waking_) { return stopping_ || core_.janitor.behind(); });
    if (stopping_) return;
    lock.unlock();
    collect(Priority::background);
    lock.lock();
  }
}

void Committer::run_checkpointer() {
  MutexLock lock(waking_);
  for (;;) {
    checkpointer_wake_.wait(waking_, [&]() REQUIRES(waking_) {
      return stopping_ || std::exchange(checkpoint_wanted_, false);
    });
    if (stopping_) return;
    lock.unlock();
    if (may_cover()) {
      cover();
      collect(Priority::background);
    }
    tend_metadata();
    lock.lock();
  }
}

// Otherwise the room of deleted names would show as free only once a writer runs short.
bool Committer::should_shrink() const {
  return core_.meta.footprint().much_erased &&
         core_.placements.current()->metadata_is_in_the_way() && !core_.meta.disks_rest();
}

void Committer::tend_metadata() {
  if (core_.meta.checkpoint_due()) core_.meta.tend_checkpoint();
  if (!should_shrink()) return;
  core_.meta.shrink();
  core_.placements.measure();
}

// Beside a stream of shards, the syncs of a checkpoint are slow, and slow the stream too.
bool Committer::may_cover() const {
  if (!core_.janitor.uncovered()) return false;
  if (core_.meta.disks_rest() && !core_.placements.current()->is_tight()) return false;
  const Clock::time_point now = core_.members.options().time->now();
  if (threaded_ && streaming_) return now >= last_cover_.load() + kStreamingCoverWait;
  return now >= next_cover_.load();
}

void Committer::cover() {
  if (!core_.janitor.uncovered() || core_.meta.has_gaps()) return;
  const TimeSource& time = *core_.members.options().time;
  const Clock::time_point start = time.now();
  last_cover_ = start;
  try {
    core_.janitor.cover();
  } catch (const std::exception& error) {
    log_info("freed space waits for a checkpoint: {}", error.what());
    next_cover_ = start + kLongestCoverWait;
    return;
  }
  const Clock::time_point end = time.now();
  const Clock::time_point from = std::max(next_cover_.load(), start - kCoverBurst);
  next_cover_ = std::min(from + (end - start) * kCoverPeriods, end + kLongestCoverWait);
}

void Committer::pass_gate() {
  const MutexLock turn(turnstile_);
  gate_.lock();
}

// Waits only for the cut. The commit itself goes on beside the next writes.
void Committer::commit_between_stripes() {
  const MutexLock lock(waking_);
  const uint64_t before = cuts_;
  commit_wanted_ = true;
  timer_wake_.notify_all();
  cut_made_.wait_for(waking_, kLongestWaitForCut,
                     [&]() REQUIRES(waking_) { return stopping_ || cuts_ != before; });
}

bool Committer::enter(Lane lane, size_t bytes, const std::function<bool()>& fits) {
  if (commit_now_.exchange(false)) commit_between_stripes();
  if (sealer_.crowded(lane, bytes)) {
    if (!fits()) return false;
    sealer_.await_room(lane, bytes);
  }
  pass_gate();
  MutexLock gate(gate_, std::adopt_lock);
  if (!fits()) return false;
  // After a rest the interval starts now, so that a stream's first stripe is not cut short.
  if (!changed_ && core_.meta.dirty_bytes() == 0) last_begun_ = Clock::now();
  gate.hand_over();
  return true;
}

void Committer::leave_at_once() {
  entered();
  gate_.unlock();
}

void Committer::leave() {
  entered();
  const MutexLock gate(gate_, std::adopt_lock);
  try {
    if (!sealer_.note_append()) return;
  } catch (const std::bad_alloc&) {
    return;  // The next writer or commit sees to the stripe.
  }
  const Clock::time_point now = Clock::now();
  const Clock::duration period = now - std::exchange(last_rotation_, now);
  commit_now_ = period < kCommitInterval && now + period > last_begun_.load() + kEarlyCommit;
}

void Committer::relieve() {
  const size_t dirty = core_.meta.dirty_bytes();
  const uint64_t most = core_.members.options().memory.part(kDirtyWaitBytes);
  if (dirty > most) {
    commit(Sealing::if_large);
  } else if (dirty > most / 2 && committing_.try_lock()) {
    committing_.unlock();
    const MutexLock lock(waking_);
    if (!std::exchange(commit_wanted_, true)) timer_wake_.notify_all();
  }
}

void Committer::commit_quietly() {
  try {
    commit(Sealing::if_large);
    failing_ = false;
  } catch (const Error& error) {
    if (!failing_.exchange(true)) log_error("cannot commit: {}", error.what());
  }
}

void Committer::commit(Sealing sealing) {
  const uint64_t begun_before = commits_begun_;
  {
    const MutexLock lock(committing_);
    // Callers that queued up behind one commit share the next.
    if (sealing != Sealing::if_large || last_success_ <= begun_before) {
      const uint64_t number = ++commits_begun_;
      last_begun_ = Clock::now();
      changed_ = false;
      const bool large = core_.meta.dirty_bytes() > kMeasuredCommitBytes;
      try {
        cut_or_leave_ssds(sealing);
      } catch (...) {
        sealer_.resume();
        throw;
      }
      if (large) core_.placements.measure();
      last_success_ = number;
    }
  }
  if (may_cover() && (!threaded_ || (!streaming_ && core_.meta.checkpoint_is_quick()))) cover();
  if (!core_.janitor.behind()) collect();
  wake_collector();
  if (!threaded_) {
    while (core_.janitor.behind()) collect();
    tend_metadata();
  } else if (may_cover() || core_.meta.checkpoint_due() || should_shrink()) {
    const MutexLock lock(waking_);
    if (!std::exchange(checkpoint_wanted_, true)) checkpointer_wake_.notify_all();
  }
}

bool Committer::hurry_unlinking() {
  cover();
  return collect();
}

void Committer::catch_up() {
  hurry_unlinking();
  while (core_.janitor.behind()) collect();
}

bool Committer::collect(Priority priority) {
  if (!core_.janitor.collect(priority)) return false;
  core_.meta.note_disks_awake();
  core_.placements.measure();
  wake_collector();
  return true;
}

void Committer::wake_collector() {
  const MutexLock lock(waking_);
  if (core_.janitor.behind()) collector_wake_.notify_all();
}

// Closes the open stripes that should be sealed. True if there is anything to commit.
bool Committer::close_for_commit(Sealing sealing) {
  const auto placement = core_.placements.current();
  const uint64_t tail_limit = placement->tail_limit();
  const Clock::time_point now = Clock::now();
  const bool on_ssds = core_.meta.is_on_ssds();
  const bool trickle =
      threaded_ && now > last_cut_ + kTrickleInterval && !placement->is_tight() && !on_ssds;
  const bool waking = sealing != Sealing::if_large || core_.unsealed.load().closed_bytes > 0;
  const View view(core_.meta);
  if (core_.unsealed.unsaved(view)) last_cut_ = now;
  UnsealedList open = core_.unsealed.open();
  std::ranges::sort(open, {}, &Unsealed::length);
  uint64_t kept = 0;
  for (const auto& stripe : open) {
    const bool mere_rest = stripe->overflow && stripe->length <= StripeLog::kMaxAppendBytes;
    const uint64_t most_new = trickle && !mere_rest
                                  ? std::max(kTrickleBatchBytes, stripe->scheme->padded(1) / 2)
                                  : kTailBatchBytes;
    // While the hard disks are at work anyway, room is made for the writes that need not wake them.
    const bool in_the_way = on_ssds && (waking || (stripe->overflow && stripe->saved == 0)) &&
                            kept + stripe->length > tail_limit / 4;
    if (sealing == Sealing::always || in_the_way || stripe->length - stripe->saved > most_new ||
        kept + stripe->length > tail_limit ||
        (sealing == Sealing::unless_tiny && stripe->length > kTinyStripeBytes) ||
        Ledger::live_bytes(view, stripe->id) == 0) {
      core_.unsealed.close(view, *stripe);
    } else {
      kept += stripe->length;
    }
  }
  return core_.unsealed.load().closed_bytes > 0 || core_.unsealed.unsaved(view) ||
         core_.meta.dirty_bytes() > 0 || core_.health.unsaved() || core_.janitor.waiting();
}

void Committer::record_state(Txn& txn) {
  core_.unsealed.save(txn);
  mark_damage(txn);
  for (const Stripe& dead : core_.ledger.bury(txn)) {
    for (int shard = 0; shard < std::ssize(dead.disks); ++shard) {
      core_.janitor.condemn(txn, {dead.id, shard}, dead.disks[shard]);
    }
    core_.janitor.count_dead(txn, dead.id, dead.length);
  }
  core_.ledger.save(txn);
  core_.health.save(txn);
  if (StoreRecord record = core_.record; record.next_id != core_.unsealed.next_id(txn)) {
    record.next_id = core_.unsealed.next_id(txn);
    core_.set_record(txn, record);
  }
}

// Extents may point at any appended byte. So the batch holds the bytes of the open stripes, and is
// written only once it can name durable shards for the closed ones. Appends wait only for the cut.
void Committer::cut(Sealing sealing) {
  pass_gate();
  MutexLock gate(gate_, std::adopt_lock);
  const bool needed = close_for_commit(sealing);
  // The gate crosses scopes: it opens once the batch is cut, before that is written.
  const auto open_gate = [&]() NO_THREAD_SAFETY_ANALYSIS {
    gate.unlock();
    const MutexLock lock(waking_);
    ++cuts_;
    if (needed) cut_made_.notify_all();
  };
  if (!needed) {
    streaming_ = false;
    return open_gate();
  }
  uint64_t mark = 0;
  LateRecords late(core_);
  std::exception_ptr unsealable;
  core_.meta.commit(
      [&](Txn& txn) {
        record_state(txn);
        late.note_cut(txn);
        mark = core_.janitor.mark(txn);
      },
      [&] {
        open_gate();
        try {
          if (!late.stripes().empty()) sealer_.finish(late.stripes());
        } catch (const Error&) {
          unsealable = std::current_exception();  // Tail records will hold those stripes instead.
        }
        return late.take();
      });
  sealer_.resume();
  streaming_ = late.names_new_shards();
  core_.janitor.durable(mark);
  if (late.names_new_shards()) core_.meta.announce_commit();
  if (unsealable && sealing == Sealing::always) std::rethrow_exception(unsealable);
}

// SSDs tend to fill up or vanish together, and the hard disks can take their place.
void Committer::cut_or_leave_ssds(Sealing sealing) {
  const bool on_ssds = core_.meta.is_on_ssds();
  try {
    return cut(sealing);
  } catch (const Error& error) {
    if (!on_ssds || is_shortage(error.code()) || !core_.meta.writable()) throw;
  }
  sealer_.resume();
  core_.meta.leave_ssds();
  cut(sealing);
}

void Committer::mark_damage(Txn& txn) {
  for (const auto& [name, disk] : core_.health.take_reports()) {
    auto layout = core_.ledger.find(txn, name.stripe);
    if (!layout || layout->stripe.disks[name.shard] != disk) continue;
    layout->stripe.missing |= shard_bit(name.shard);
    core_.ledger.put(txn, *layout);
    damaged_.insert(name.stripe);
  }
}

std::vector<StripeId> Committer::take_damaged() {
  if (!core_.meta.writable()) return {};
  Txn txn(core_.meta);
  mark_damage(txn);
  const auto taken = std::exchange(damaged_, {});
  return {taken.begin(), taken.end()};
}

}  // namespace mendfs
