#pragma once

#include <cstdint>
#include <functional>
#include <list>
#include <thread>

#include "base/mutex.h"
#include "base/time_source.h"

namespace mendfs {

// The timing of a 7200 rpm hard disk: one head, a queue that it serves nearest first, and a write
// cache. It holds no bytes. Thread-safe. Each `done` is called once, and must not call the drive.
class Drive {
 public:
  using Done = std::function<void()>;

  // Everything takes `slowdown` times as long as on the real thing.
  explicit Drive(double slowdown);
  ~Drive();

  void read(uint64_t offset, uint64_t length, Done done);
  // Done once the cache has room for it.
  void write(uint64_t offset, uint64_t length, Done done);
  // Done once all earlier writes are on the platter.
  void flush(Done done);

  struct Counters {
    uint64_t bytes_read = 0;
    uint64_t bytes_written = 0;
    uint64_t seeks = 0;
    double busy_seconds = 0;  // Without the slowdown.
  };
  [[nodiscard]] Counters counters() const;

 private:
  struct Transfer {
    uint64_t offset = 0;
    uint64_t length = 0;
    uint64_t serial = 0;
    Done read;  // Empty for a write.
    Clock::time_point arrival = Clock::now();
  };
  struct Flush {
    uint64_t after = 0;  // A serial number.
    Done done;
  };
  using Queue = std::list<Transfer>;

  void spin();
  Queue::iterator next_transfer() REQUIRES(mutex_);
  void acknowledge() REQUIRES(mutex_);
  [[nodiscard]] Clock::duration slowed(double seconds) const;

  const double slowdown_;
  mutable Mutex mutex_;
  Condition work_;
  Queue queue_ GUARDED_BY(mutex_);  // In order of arrival, with the one under the head.
  std::list<Done> held_writes_ GUARDED_BY(mutex_);
  std::list<Flush> flushes_ GUARDED_BY(mutex_);
  uint64_t serial_ GUARDED_BY(mutex_) = 0;
  uint64_t cached_bytes_ GUARDED_BY(mutex_) = 0;
  uint64_t head_ GUARDED_BY(mutex_) = 0;
  Counters counters_ GUARDED_BY(mutex_);
  bool stopping_ GUARDED_BY(mutex_) = false;
  std::thread thread_;
};

}  // namespace mendfs
