#include "fs/tree/read_ahead.h"

#include <algorithm>

namespace mendfs {
namespace {

// A sequential run outlives this many other reads, so random readers do not push it out.
constexpr uint64_t kLifeInReads = 512;

constexpr uint64_t kSequentialBytes = 128 * kKiB;
// The kernel's own read-ahead arrives through several threads, slightly out of order.
constexpr uint64_t kMaxDisorderBytes = 8 * kMiB;
// A reader that has come this far is no longer just looking at a file's header.
constexpr uint64_t kStreamingBytes = 2 * kMiB;

constexpr std::chrono::seconds kReaderPause{2};

constexpr uint64_t kNeighbourBytes = kMiB;
constexpr uint64_t kSequentialNeighbours = 4;
constexpr uint64_t kWindowPerNeighbour = 256 * kKiB;
constexpr uint64_t kMaxNeighbourWindow = 16 * kMiB;

uint64_t distance(uint64_t a, uint64_t b) { return a > b ? a - b : b - a; }

}  // namespace

ReadAhead::Run& ReadAhead::find(Runs& runs, uint64_t key, uint64_t position) {
  ++reads_;
  Run* oldest = runs.data();
  for (Run& run : runs) {
    if (run.key == key && distance(run.position, position) <= run.reach) {
      run.expiry = reads_;
      return run;
    }
    if (run.expiry < oldest->expiry) oldest = &run;
  }
  *oldest = {.key = key, .position = position, .expiry = reads_};
  return *oldest;
}

// Readers share a budget, or each would push the others' bytes out of the cache unread.
uint64_t ReadAhead::window_limit() const {
  const auto readers =
      std::count_if(files_.begin(), files_.end(), [&](const Run& run) REQUIRES(mutex_) {
        return run.score >= kStreamingBytes && run.time > Clock::now() - kReaderPause;
      });
  return limit_(std::max<size_t>(readers, 1));
}

ReadAhead::Advice ReadAhead::follow_file(InodeId id, FileRange read) {
  const MutexLock lock(mutex_);
  Run& run = find(files_, raw(id), read.offset);
  const bool continues = run.score > 0;
  const uint64_t end = std::max(run.position, read.offset + read.length);
  run.score += std::min(read.length, end - run.position);
  run.position = end;
  run.reach = std::min(2 * run.score, kMaxDisorderBytes);
  if (!continues || run.score < kSequentialBytes) return {};

  run.expiry += kLifeInReads;
  run.time = Clock::now();
  const uint64_t window =
      std::min((run.score < kStreamingBytes ? 4 : 32) * run.score, window_limit());
  const uint64_t from = std::max(run.loaded, end);
  if (from > end + window - window / 8) return {Access::sequential};
  run.loaded = end + window;
  return {Access::sequential, {from, run.loaded - from}};
}

void ReadAhead::stopped_at(InodeId id, FileRange ahead, uint64_t offset) {
  const MutexLock lock(mutex_);
  for (Run& run : files_) {
    if (run.key == raw(id) && run.loaded == ahead.offset + ahead.length) run.loaded = offset;
  }
}

ReadAhead::Advice ReadAhead::follow_stripe(const Location& read) {
  const MutexLock lock(mutex_);
  Run& run = find(stripes_, raw(read.stripe), read.offset);
  if (run.score == 0 || run.position != read.offset) ++run.score;
  run.position = read.offset;
  run.reach = std::clamp(run.score * kWindowPerNeighbour, kNeighbourBytes, kMaxNeighbourWindow);
  if (run.score < kSequentialNeighbours) return {};

  run.expiry += kLifeInReads;
  const uint64_t window =
      std::min({run.score * kWindowPerNeighbour, kMaxNeighbourWindow, window_limit() / 2});
  const uint64_t end = run.position + window;
  if (distance(run.loaded, end) < window / 4) return {Access::sequential};
  run.loaded = end;
  const uint64_t from = run.position - std::min(run.position, window);
  return {Access::sequential, {from, end - from}};
}

}  // namespace mendfs
