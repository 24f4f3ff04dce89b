#pragma once

#include <array>
#include <cstdint>
#include <functional>

#include "base/mutex.h"
#include "base/time_source.h"
#include "fs/tree/tree.h"

namespace mendfs {

// Tells sequential reads from random ones, and says what to load next. Thread-safe.
class ReadAhead {
 public:
  // How far each of so many readers may read ahead.
  using Limit = std::function<uint64_t(size_t readers)>;
  explicit ReadAhead(Limit limit) : limit_(std::move(limit)) {}

  struct Advice {
    Access access = Access::random;
    FileRange ahead;  // Often empty, so that prefetches are few and large.
  };
  // For every read. The range to load is in the file.
  Advice follow_file(InodeId id, FileRange read);
  // The caller has loaded the range only up to that offset.
  void stopped_at(InodeId id, FileRange ahead, uint64_t offset);
  // For small files and fragments, which come fast only if their neighbours are loaded with them.
  // The range to load is in the stripe, on both sides: listings run against the order of writing.
  Advice follow_stripe(const Location& read);

 private:
  // Reads that lie close together in one file or stripe.
  struct Run {
    uint64_t key = 0;
    uint64_t position = 0;
    uint64_t reach = 0;      // How far from the position a read still belongs to the run.
    uint64_t score = 0;      // Grows with each such read.
    uint64_t loaded = 0;     // Where the last prefetch ended.
    Clock::time_point time;  // Of its last sequential read.
    uint64_t expiry = 0;     // The run with the lowest makes way for a new one.
  };
  using Runs = std::array<Run, 32>;

  // A run with a score of 0 is new.
  Run& find(Runs& runs, uint64_t key, uint64_t position) REQUIRES(mutex_);
  [[nodiscard]] uint64_t window_limit() const REQUIRES(mutex_);

  Limit limit_;
  Mutex mutex_;
  uint64_t reads_ GUARDED_BY(mutex_) = 0;
  Runs files_ GUARDED_BY(mutex_);
  Runs stripes_ GUARDED_BY(mutex_);
};

}  // namespace mendfs
