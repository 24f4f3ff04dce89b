#pragma once

#include <atomic>
#include <chrono>
#include <functional>
#include <memory>
#include <string>

#include "base/ids.h"
#include "base/time_source.h"
#include "fs/disk/io.h"
#include "fs/disk/pace.h"

namespace mendfs {

// Background work waits while foreground work is queued or running, but is never starved.
// Reading ahead is foreground work that keeps to a few threads, so that it holds up no other.
// Bulk work is background work that moves many bytes. It runs in turn, so the head goes in order.
enum class Priority { foreground, ahead, background, bulk };
constexpr size_t kMostTasksAhead = 4;

struct DiskOptions {
  // A disk that has run one task for this long is hung, and goes offline.
  std::chrono::milliseconds deadline{std::chrono::seconds(30)};
  // Runs each task at once in the caller's thread, which makes a simulation repeatable.
  bool run_inline = false;
};

struct DiskWatch {
  // Of the requests that the directory passes to its device.
  std::shared_ptr<Pace> pace = std::make_shared<Pace>();
  // Called by a thread that waits for a task, when the disk seems to be spinning up.
  std::function<void()> on_spin_up;
};

class DiskQueue;

// A submitted task.
class Ticket {
 public:
  struct State;
  explicit Ticket(std::shared_ptr<State> state) : state_(std::move(state)) {}

  // Rethrows the task's Error, and throws ENOMEM or EAGAIN if it lacked memory or a thread. Throws
  // EIO once the disk is offline, when the task may still be running: so a task must own, through
  // shared pointers, all that it touches.
  void wait() const;
  // True if wait() would now return or throw at once. Waits at most `patience` for that.
  [[nodiscard]] bool ready_within(std::chrono::milliseconds patience) const;

 private:
  std::shared_ptr<State> state_;
};

// One attachment of a member directory, with its own threads, so that a hung disk blocks no other.
// Once offline it stays so: a disk that returns is a new Disk. Thread-safe.
class Disk {
 public:
  // `time` dates its going offline. Deadlines and patience go by running_time().
  Disk(DiskId id, std::string path, std::shared_ptr<Directory> directory, DiskOptions options,
       std::shared_ptr<const TimeSource> time = std::make_shared<TimeSource>(),
       DiskWatch watch = {});
  // Does not wait for a hung task.
  ~Disk();

  [[nodiscard]] DiskId id() const { return id_; }
  [[nodiscard]] const std::string& path() const { return path_; }
  [[nodiscard]] bool online() const;
  // Fails every waiting and later task.
  void take_offline(const std::string& reason);

  // Why and since when it is offline.
  [[nodiscard]] std::string problem() const;
  [[nodiscard]] std::chrono::steady_clock::time_point offline_since() const;
  // The same moment, by running_time().
  [[nodiscard]] Clock::time_point lost_at() const;

  // What its Members have found. None of it keeps a task from running.
  [[nodiscard]] bool is_ssd() const { return ssd_; }
  void set_ssd(bool ssd) { ssd_ = ssd; }
  [[nodiscard]] bool read_only() const { return read_only_; }
  void set_read_only(bool read_only) { read_only_ = read_only; }
  [[nodiscard]] bool slow() const { return slow_; }
  void set_slow(bool slow) { slow_ = slow; }

  [[nodiscard]] Pace& pace() const;
  // Its device has had no request for a while.
  [[nodiscard]] bool may_be_asleep() const;
  // It has yet to answer after such a while, or has only just done so.
  [[nodiscard]] bool may_be_spinning_up() const;
  // It has no task.
  [[nodiscard]] bool idle() const;

  // Lets the submitted tasks end, unless one hangs.
  void drain();
  // Drains, then goes offline and frees the directory.
  void close();

  Ticket submit(Priority priority, std::function<void(Directory&)> task);
  // Runs foreground work that cannot hang in the caller's thread, and returns its result. False if
  // the disk is offline.
  bool attempt(const std::function<bool()>& work);
  // Drops a reference to an open file in another thread, since closing it may hang too.
  void dispose(std::shared_ptr<void> file);

 private:
  DiskId id_;
  std::string path_;
  std::shared_ptr<DiskQueue> queue_;
  std::atomic<bool> ssd_ = false;
  std::atomic<bool> read_only_ = false;
  std::atomic<bool> slow_ = false;
};

}  // namespace mendfs
