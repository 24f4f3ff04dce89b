#include "bench/drive.h"

#include <algorithm>
#include <utility>

#include "base/bytes.h"

namespace mendfs {
namespace {

constexpr double kPlatterBytesPerSecond = 200e6;
constexpr double kRotationSeconds = 60.0 / 7200;
constexpr double kShortSeekSeconds = 0.002;
constexpr double kLongSeekSeconds = 0.0085;
constexpr uint64_t kShortSeekBytes = kGiB;
constexpr uint64_t kCacheBytes = 64 * kMiB;
// The drive sees only so many reads at a time.
constexpr int kQueuedReads = 32;
// A transfer that has waited this long goes before the next seek.
constexpr double kPatienceSeconds = 0.5;

double passing_seconds(uint64_t bytes) {
  return static_cast<double>(bytes) / kPlatterBytesPerSecond;
}

// A place that lies a little ahead comes by itself.
double positioning_seconds(uint64_t from, uint64_t to) {
  const uint64_t distance = std::max(from, to) - std::min(from, to);
  const double seek = distance < kShortSeekBytes ? kShortSeekSeconds : kLongSeekSeconds;
  const double with_seek = seek + kRotationSeconds / 2;
  return to < from ? with_seek : std::min(with_seek, passing_seconds(distance));
}

}  // namespace

Drive::Drive(double slowdown) : slowdown_(slowdown), thread_([this] { spin(); }) {}

Drive::~Drive() {
  {
    const MutexLock lock(mutex_);
    stopping_ = true;
  }
  work_.notify_one();
  thread_.join();
}

void Drive::read(uint64_t offset, uint64_t length, Done done) {
  const MutexLock lock(mutex_);
  queue_.push_back({offset, length, ++serial_, std::move(done)});
  work_.notify_one();
}

void Drive::write(uint64_t offset, uint64_t length, Done done) {
  const MutexLock lock(mutex_);
  queue_.push_back({offset, length, ++serial_});
  cached_bytes_ += length;
  held_writes_.push_back(std::move(done));
  acknowledge();
  work_.notify_one();
}

void Drive::flush(Done done) {
  const MutexLock lock(mutex_);
  flushes_.push_back({serial_, std::move(done)});
  acknowledge();
}

Drive::Counters Drive::counters() const {
  const MutexLock lock(mutex_);
  return counters_;
}

Clock::duration Drive::slowed(double seconds) const {
  return std::chrono::duration_cast<Clock::duration>(
      std::chrono::duration<double>(seconds * slowdown_));
}

void Drive::acknowledge() {
  if (cached_bytes_ <= kCacheBytes) {
    for (const Done& done : std::exchange(held_writes_, {})) done();
  }
  const auto unwritten =
      std::ranges::find_if(queue_, [](const Transfer& one) { return !one.read; });
  const uint64_t oldest = unwritten == queue_.end() ? UINT64_MAX : unwritten->serial;
  for (; !flushes_.empty() && flushes_.front().after < oldest; flushes_.pop_front()) {
    flushes_.front().done();
  }
}

Drive::Queue::iterator Drive::next_transfer() {
  auto nearest = queue_.end();
  // The difference wraps, so that of equal seeks the head takes those ahead of it in turn.
  std::pair<double, uint64_t> least;
  int reads = 0;
  for (auto transfer = queue_.begin(); transfer != queue_.end(); ++transfer) {
    if (transfer->read && ++reads > kQueuedReads) continue;
    const std::pair cost(positioning_seconds(head_, transfer->offset), transfer->offset - head_);
    if (nearest != queue_.end() && least <= cost) continue;
    nearest = transfer;
    least = cost;
  }
  const bool overdue = Clock::now() > queue_.front().arrival + slowed(kPatienceSeconds);
  return overdue && nearest->offset != head_ ? queue_.begin() : nearest;
}

void Drive::spin() {
  // Each transfer starts when the last was due to end, so that late wake-ups do not add up.
  Clock::time_point end;
  MutexLock lock(mutex_);
  for (;;) {
    work_.wait(mutex_, [&]() REQUIRES(mutex_) { return stopping_ || !queue_.empty(); });
    if (stopping_) return;
    const auto transfer = next_transfer();
    const double positioning = positioning_seconds(head_, transfer->offset);
    const double seconds = positioning + passing_seconds(transfer->length);
    end = std::max(end, transfer->arrival) + slowed(seconds);
    head_ = transfer->offset + transfer->length;
    counters_.seeks += positioning >= kShortSeekSeconds ? 1 : 0;
    counters_.busy_seconds += seconds;
    (transfer->read ? counters_.bytes_read : counters_.bytes_written) += transfer->length;

    lock.unlock();
    std::this_thread::sleep_until(end);
    if (transfer->read) transfer->read();
    lock.lock();

    if (!transfer->read) cached_bytes_ -= transfer->length;
    queue_.erase(transfer);
    acknowledge();
  }
}

}  // namespace mendfs
