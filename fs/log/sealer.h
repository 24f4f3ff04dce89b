#pragma once

#include <array>
#include <atomic>
#include <set>
#include <thread>

#include "base/mutex.h"
#include "fs/log/core.h"

namespace mendfs {

// Seals closed stripes, and holds writers back while too many bytes wait for that. Its threads only
// do early what a writer or a commit would otherwise do itself. Thread-safe.
class Sealer {
 public:
  explicit Sealer(StoreCore& core) : core_(core) {}
  ~Sealer() { stop_threads(); }
  void start_threads();
  void stop_threads();

  // Whether these bytes have to wait.
  [[nodiscard]] bool crowded(Lane lane, size_t bytes);
  // Waits until they do not. Throws if no stripe can be sealed to make room.
  void await_room(Lane lane, size_t bytes);
  // Call after an append. True if a stripe has been closed since the last call.
  bool note_append();

  // Returns once these are sealed or dropped, and throws otherwise. Later stripes then wait briefly
  // for resume(), since a commit's sync would have to wait for their shards.
  void finish(const UnsealedList& stripes);
  void resume();

 private:
  // The oldest that nobody is sealing, and with it as many as come to a full stripe.
  [[nodiscard]] UnsealedList next_round() const REQUIRES(mutex_);
  [[nodiscard]] bool may_start(const UnsealedList& round) const REQUIRES(mutex_);
  // Lets go of the mutex meanwhile. Returns what went wrong.
  std::exception_ptr seal_round(const UnsealedList& round) REQUIRES(mutex_);
  // Seals a round, or waits a while for another thread to.
  void make_progress() REQUIRES(mutex_);
  void note_speed(uint64_t bytes, Clock::time_point start) REQUIRES(mutex_);
  void encode_next();
  void run();

  StoreCore& core_;
  std::atomic<uint64_t> closings_ = 0;
  std::atomic<uint64_t> busy_bytes_ = 0;
  std::atomic<bool> threaded_ = false;
  // What the disks can take before a commit is late. Zero until that has been measured.
  std::atomic<uint64_t> most_backlog_ = 0;
  std::vector<std::thread> threads_;

  Mutex mutex_;
  Condition changed_;
  bool stopping_ GUARDED_BY(mutex_) = false;
  bool failed_ GUARDED_BY(mutex_) = false;  // The last round did, so the next is left to a caller.
  uint64_t rounds_ GUARDED_BY(mutex_) = 0;
  std::set<StripeId> busy_ GUARDED_BY(mutex_);
  std::set<StripeId> urgent_ GUARDED_BY(mutex_);     // A commit waits for these.
  Clock::time_point held_until_ GUARDED_BY(mutex_);  // No others start before.
  // Of the last rounds. Their times do not overlap.
  struct Sample {
    uint64_t bytes = 0;
    Clock::duration time{};
  };
  std::array<Sample, 4> samples_ GUARDED_BY(mutex_);
  size_t sampled_ GUARDED_BY(mutex_) = 0;
  Clock::time_point last_end_ GUARDED_BY(mutex_);
};

}  // namespace mendfs
