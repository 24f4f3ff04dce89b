#pragma once

#include <atomic>
#include <cstdint>
#include <functional>

#include "base/descriptor.h"
#include "base/mutex.h"
#include "base/poller.h"
#include "fs/fuse/libfuse.h"

namespace mendfs {

// POLLIN while a request waits, and POLLERR once the kernel has hung up.
short device_events(fuse_session* session);

// Serves a session's requests in several threads.
//
// In libfuse's own loop every idle thread sleeps on the device, so each request pays for waking a
// thread and often a core, which costs more than most requests do. Here one thread listens, serves
// what it hears, and polls briefly for the next before it sleeps. Its deputy takes over at once if
// a request may wait for a disk while there are others, and after a moment if any turns out slow.
class RequestLoop {
 public:
  // `on_end` is called once no more requests are taken, though some may still be served.
  RequestLoop(fuse_session* session, std::function<void()> on_end);

  // Returns after an unmount or stop(), once the requests in hand are answered.
  void run();
  // From any thread, also before run().
  void stop();
  // Runs `meanwhile` while no request is being served.
  void pause(const std::function<void()>& meanwhile);

 private:
  void work();
  void await_turn() REQUIRES(mutex_);
  bool receive(fuse_buf& request, bool eager);
  void sleep_until_request();

  fuse_session* session_;
  std::function<void()> on_end_;
  Descriptor wake_;
  std::atomic<bool> stopping_ = false;
  std::atomic<int> serving_ = 0;
  Poller poller_;  // Only the listener touches it.

  SharedMutex pause_mutex_;
  Mutex mutex_;
  Condition deputy_wake_;
  Condition reserve_wake_;
  bool listening_ GUARDED_BY(mutex_) = false;
  bool asleep_ GUARDED_BY(mutex_) = false;      // The listener is, so its deputy need not watch it.
  bool has_deputy_ GUARDED_BY(mutex_) = false;  // The thread that listens next.
  bool deputy_asleep_ GUARDED_BY(mutex_) = false;
  bool deputy_called_ GUARDED_BY(mutex_) = false;
  uint64_t received_ GUARDED_BY(mutex_) = 0;
  uint64_t quick_in_a_row_ GUARDED_BY(mutex_) = 0;
};

}  // namespace mendfs
