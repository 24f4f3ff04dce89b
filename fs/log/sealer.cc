#include "fs/log/sealer.h"

#include <algorithm>

#include "base/log.h"

namespace mendfs {
namespace {

using namespace std::chrono_literals;

// Two stripes that are written together share the seeks of their syncs, while a third is filled.
constexpr size_t kSealingThreads = 2;
constexpr uint64_t kMostStripes = 3;
// On slow disks there are fewer, or shorter ones.
constexpr std::chrono::duration<double> kLongestBacklog = 2400ms;
constexpr uint64_t kLeastBacklogBytes = 16 * kMiB;

// Small writes need not wait behind a stream, until their own stripe has grown to the second size.
constexpr uint64_t kPassingWriteBytes = 64 * kKiB;
constexpr uint64_t kPassingLaneBytes = 2 * kMiB;

constexpr auto kLongestHold = 500ms;
// Neither memory that others give back, nor a disk's first answer, wakes anybody.
constexpr auto kLookAgainAfter = 20ms;

uint64_t parity_bytes(const Scheme& scheme, uint64_t length) {
  return length / scheme.data_cell_count() * (scheme.cell_count() - scheme.data_cell_count());
}

bool parity_fits(const Budget& budget, const UnsealedList& stripes) {
  uint64_t needed = budget.used(Budget::Use::writing);
  for (const auto& stripe : stripes) {
    if (!stripe->encoded_ahead) needed += parity_bytes(*stripe->scheme, stripe->length);
  }
  return needed <= budget.allowance(Budget::Use::writing);
}

}  // namespace

void Sealer::start_threads() {
  {
    const MutexLock lock(mutex_);
    stopping_ = false;
  }
  while (threads_.size() < kSealingThreads) threads_.emplace_back([this] { run(); });
  threaded_ = true;
}

void Sealer::stop_threads() {
  threaded_ = false;
  {
    const MutexLock lock(mutex_);
    stopping_ = true;
    changed_.notify_all();
  }
  for (std::thread& thread : std::exchange(threads_, {})) thread.join();
}

void Sealer::run() {
  const MutexLock lock(mutex_);
  while (!stopping_) {
    try {
      if (UnsealedList round = failed_ ? UnsealedList() : next_round(); may_start(round)) {
        if (const auto failure = seal_round(round)) std::rethrow_exception(failure);
        continue;
      }
    } catch (const std::exception& error) {
      log_warning("{}", error.what());  // The next writer or commit tries again, and is told.
      failed_ = true;
      changed_.notify_all();
      continue;
    }
    if (held_until_ > Clock::now() && held_until_ != Clock::time_point::max()) {
      changed_.wait_until(mutex_, held_until_);
    } else {
      changed_.wait(mutex_);
    }
  }
}

UnsealedList Sealer::next_round() const {
  const bool held = Clock::now() < held_until_;
  UnsealedList round = core_.unsealed.closed();
  std::erase_if(round, [&](const auto& stripe) REQUIRES(mutex_) {
    return busy_.contains(stripe->id) || (held && !urgent_.contains(stripe->id));
  });
  if (round.empty()) return round;
  const uint64_t most = core_.placements.current()->stripe_capacity() / 4 * 5;
  uint64_t bytes = round.front()->length;
  size_t count = 1;
  while (count < round.size() && (bytes += round[count]->length) <= most) ++count;
  round.resize(count);
  return round;
}

// Near the end of the space, each stripe must be placed by what the last has left.
bool Sealer::may_start(const UnsealedList& round) const {
  if (round.empty() || busy_.empty()) return !round.empty();
  return parity_fits(core_.budget, round) &&
         core_.placements.current()->capacity(Purpose::user) > 2 * core_.unsealed.load().bytes;
}

std::exception_ptr Sealer::seal_round(const UnsealedList& round) {
  const Clock::time_point start = Clock::now();
  uint64_t bytes = 0;
  std::set<StripeId> ids;
  for (const auto& stripe : round) {
    ids.insert(stripe->id);
    bytes += stripe->length;
  }
  busy_.merge(ids);
  busy_bytes_ += bytes;
  mutex_.unlock();
  std::exception_ptr failure;
  try {
    seal(core_, round);
  } catch (...) {
    failure = std::current_exception();
  }
  mutex_.lock();
  for (const auto& stripe : round) busy_.erase(stripe->id);
  busy_bytes_ -= bytes;
  failed_ = failure != nullptr;
  ++rounds_;
  if (!failure && threaded_) note_speed(bytes, start);
  changed_.notify_all();
  return failure;
}

// The slowest round is left out, since it may have waited for a disk to spin up.
void Sealer::note_speed(uint64_t bytes, Clock::time_point start) {
  if (bytes < kLeastBacklogBytes / 4) return;
  const Clock::time_point now = Clock::now();
  samples_[sampled_++ % samples_.size()] = {bytes, now - std::max(start, last_end_)};
  last_end_ = now;
  const Sample& slowest = *std::ranges::max_element(samples_, {}, &Sample::time);
  Sample sum;
  for (const Sample& sample : samples_) {
    if (&sample != &slowest || sample.time < 2 * kLongestBacklog) {
      sum = {sum.bytes + sample.bytes, sum.time + sample.time};
    }
  }
  if (sum.bytes == 0) sum = slowest;
  const double backlog = static_cast<double>(sum.bytes) * (kLongestBacklog / (sum.time + 1ms));
  most_backlog_ = std::max(static_cast<uint64_t>(backlog), kLeastBacklogBytes);
}

void Sealer::make_progress() {
  if (threaded_ && !failed_) {
    changed_.notify_all();
  } else if (const UnsealedList round = next_round(); busy_.empty() && !round.empty()) {
    if (const auto failure = seal_round(round)) std::rethrow_exception(failure);
    return;
  }
  const uint64_t before = rounds_;
  changed_.wait_for(mutex_, kLookAgainAfter, [&]() REQUIRES(mutex_) { return rounds_ != before; });
}

void Sealer::finish(const UnsealedList& stripes) {
  const MutexLock lock(mutex_);
  urgent_.clear();
  for (const auto& stripe : stripes) urgent_.insert(stripe->id);
  held_until_ = Clock::time_point::max();
  const auto is_urgent = [&](const auto& stripe)
                             REQUIRES(mutex_) { return urgent_.contains(stripe->id); };
  try {
    while (std::ranges::any_of(core_.unsealed.closed(), is_urgent)) make_progress();
  } catch (...) {
    held_until_ = {};
    throw;
  }
  held_until_ = Clock::now() + kLongestHold;
  changed_.notify_all();
}

void Sealer::resume() {
  const MutexLock lock(mutex_);
  if (std::exchange(held_until_, {}) != Clock::time_point{}) changed_.notify_all();
}

bool Sealer::crowded(Lane lane, size_t bytes) {
  const UnsealedStripes::Load load = core_.unsealed.load(lane);
  if (!threaded_ && load.closed_bytes > 0) return true;
  if (load.closed_bytes == 0 && load.bytes < kPassingLaneBytes) return false;
  const auto placement = core_.placements.current();
  const uint64_t capacity = placement->stripe_capacity();
  if (bytes <= kPassingWriteBytes && load.lane_bytes < kPassingLaneBytes &&
      load.bytes < (kMostStripes + 1) * capacity) {
    return false;
  }
  // A writer that waits in the middle of a stripe would have it cut short by the next commit.
  const uint64_t measured = most_backlog_;
  const uint64_t guessed = std::max(capacity, kLeastBacklogBytes) + 2 * core_.io.long_writes();
  const uint64_t backlog = std::min(measured != 0 ? measured : guessed, kMostStripes * capacity);
  const uint64_t whole_stripes = round_down(backlog + capacity / 4, capacity);
  if (whole_stripes == 0 ? load.bytes >= backlog
                         : load.closed_bytes > 0 && load.bytes >= whole_stripes) {
    return true;
  }

  // The next stripe's parity must fit once those that are being written have gone.
  const uint64_t waiting = load.bytes - std::min<uint64_t>(load.bytes, busy_bytes_);
  const uint64_t parity = parity_bytes(*placement->scheme(), std::min(waiting, capacity));
  const uint64_t needed =
      bytes + std::max(core_.budget.used(Budget::Use::writing), waiting + parity);
  if (needed <= core_.budget.allowance(Budget::Use::writing)) return false;
  core_.reader.trim();
  return needed > core_.budget.allowance(Budget::Use::writing);
}

// A writer that has to wait does what would otherwise leave the disks idle between two stripes.
void Sealer::encode_next() {
  MutexLock lock(mutex_);
  if (busy_.empty()) return;
  UnsealedList next = core_.unsealed.closed();
  std::erase_if(next, [&](const auto& one) REQUIRES(mutex_) { return busy_.contains(one->id); });
  lock.unlock();
  next.resize(std::min<size_t>(next.size(), 1));
  if (!next.empty()) encode_ahead(core_, *next.front(), parity_fits(core_.budget, next));
}

void Sealer::await_room(Lane lane, size_t bytes) {
  for (;;) {
    if (core_.unsealed.load().closed_bytes == 0) {
      const View view(core_.meta);
      if (!crowded(lane, bytes) || !core_.unsealed.close_longest(view)) return;
    }
    encode_next();
    const MutexLock lock(mutex_);
    if (!crowded(lane, bytes)) return;
    if (core_.unsealed.load().closed_bytes > 0) make_progress();
  }
}

bool Sealer::note_append() {
  if (!threaded_) return false;
  UnsealedStripes::Load load = core_.unsealed.load();
  // Several streams would leave the disks idle until all their stripes were full at once.
  if (load.closed_bytes == 0 && load.bytes > 2 * kPassingLaneBytes &&
      load.bytes / 3 * 2 > core_.placements.current()->stripe_capacity()) {
    core_.unsealed.close_longest(View(core_.meta));
    load = core_.unsealed.load();
  }
  if (closings_.exchange(load.closings) == load.closings || load.closed_bytes == 0) return false;
  const MutexLock lock(mutex_);
  changed_.notify_all();
  return true;
}

}  // namespace mendfs
