#include "fs/disk/disk.h"

#include <algorithm>
#include <cerrno>
#include <deque>
#include <thread>
#include <vector>

#include "base/error.h"
#include "base/mutex.h"
#include "fs/disk/drop_elsewhere.h"
#include "fs/disk/remote.h"
#include "fs/disk/running_time.h"
#include "fs/disk/shortage.h"

namespace mendfs {
namespace {

using Time = Clock::time_point;
using Task = std::function<void(Directory&)>;
using namespace std::chrono_literals;

constexpr size_t kOtherThreads = 8;
// Each read of a bucket waits for a round trip, and none for a head.
constexpr size_t kMostBucketTasksAhead = 16;
constexpr size_t kMostBackgroundTasks = 3;
// Beside foreground work, background work rests this many times as long as it ran.
constexpr int kRestFactor = 5;
constexpr Clock::duration kLongestRest = 2s;
// A busy reader leaves short gaps, in which a long background task must not start.
constexpr Clock::duration kLongestGap = 200ms;
// A disk that takes this long over its first task after such a rest is taken to be spinning up.
constexpr Clock::duration kSpinUpSign = 500ms;
constexpr Clock::duration kLongestSpinUp = 25s;
constexpr Clock::duration kTimeToCatchUp = 1s;

// The queue whose task this thread is running.
thread_local const DiskQueue* serving = nullptr;

}  // namespace

// Guarded by the mutex of `queue`, which clang cannot tell to be the one that is held.
struct Ticket::State {
  std::shared_ptr<DiskQueue> queue;
  Task task;
  Priority priority = Priority::foreground;
  Time started;
  Time started_running;  // The same moment, by running_time().
  bool done = false;
  std::exception_ptr error;
  Condition changed;
};

// Shared with its threads, which are detached, since one may never come back from the disk.
class DiskQueue : public std::enable_shared_from_this<DiskQueue> {
 public:
  using Job = std::shared_ptr<Ticket::State>;

  DiskQueue(std::string path, std::shared_ptr<Directory> directory, DiskOptions options,
            std::shared_ptr<const TimeSource> time, DiskWatch watch)
      : path_(std::move(path)),
        most_ahead_(is_bucket(path_) ? kMostBucketTasksAhead : kMostTasksAhead),
        options_(options),
        time_(std::move(time)),
        watch_(std::move(watch)),
        directory_(std::move(directory)) {
    running_.reserve(most_threads());
  }

  [[nodiscard]] bool runs_inline() const { return options_.run_inline; }

  [[nodiscard]] Time lost_at() const { return lost_at_; }
  [[nodiscard]] Pace& pace() const { return *watch_.pace; }

  bool online() {
    const Time hung_at = hung_at_;
    if (online_ && hung_at != Time::max() && running_time() >= hung_at) {
      take_offline(fmt::format("no answer for {:g} s",
                               std::chrono::duration<double>(options_.deadline).count()));
    }
    return online_;
  }

  void take_offline(const std::string& reason) {
    std::vector<Task> dropped;
    std::shared_ptr<Directory> directory;  // Dies after the lock is released.
    MutexLock lock(mutex_);
    if (!online_) return;
    dropped.reserve(foreground_.size() + ahead_.size() + background_.size());
    problem_ = reason;
    offline_since_ = time_->now();
    lost_at_ = running_time();
    online_ = false;
    directory.swap(directory_);
    for (std::deque<Job>* waiting : {&foreground_, &ahead_, &background_}) {
      for (const Job& job : *waiting) {
        dropped.push_back(std::exchange(job->task, nullptr));
        job->changed.notify_all();
      }
      waiting->clear();
    }
    for (const Job& job : running_) job->changed.notify_all();
    work_.notify_all();
    lock.unlock();
    if (!dropped.empty()) drop_elsewhere(std::move(dropped));
  }

  std::pair<std::string, Time> problem() {
    const MutexLock lock(mutex_);
    return {problem_, offline_since_};
  }

  void drain() {
    if (serving == this) return;
    while (const Job job = any_job()) wait(*job, Time::max());
  }

  Job submit(Priority priority, Task task) {
    auto job = std::make_shared<Ticket::State>();
    job->queue = shared_from_this();
    job->priority = priority;
    if (!online()) return job;
    MutexLock lock(mutex_);
    if (!online_) return job;
    job->task = std::move(task);
    if (options_.run_inline) {
      run(job);
      return job;
    }
    std::deque<Job>& waiting = waiting_as(priority);
    waiting.push_back(job);
    const size_t wanted = running_.size() + foreground_.size() +
                          std::min(ahead_.size(), most_ahead_ - running_as(Priority::ahead)) +
                          std::min(background_.size(), kMostBackgroundTasks);
    try {
      if (threads_ < std::min(wanted, most_threads())) {
        std::thread([self = shared_from_this()] { self->serve(); }).detach();
        ++threads_;
      }
    } catch (const std::exception&) {
      // Any thread that there is will come to the job.
      if (threads_ == 0) {
        waiting.pop_back();
        job->error = std::current_exception();
        job->done = true;
        task = std::exchange(job->task, nullptr);
      }
    }
    const bool may_start = priority != Priority::ahead || may_read_ahead();
    lock.unlock();
    if (may_start) work_.notify_one();
    return job;
  }

  void run_here(Task task) {
    const auto job = std::make_shared<Ticket::State>();
    job->task = std::move(task);
    const MutexLock lock(mutex_);
    if (!online_) return;
    // The disk's own threads have nobody to tell that memory is short, so they must need none.
    running_.reserve(running_.size() + 1 + most_threads());
    run(job);
    // Its turn may have come, with no thread awake to see that.
    if (!background_.empty()) work_.notify_one();
  }

  // True once the job is done or the disk offline. Those who wait also watch the deadline.
  bool wait(Ticket::State& job, Time until) {
    MutexLock lock(mutex_);
    while (!job.done && online_) {
      const Time now = running_time();
      if (now >= hung_at_.load()) {
        lock.unlock();
        online();
        lock.lock();
      } else if (starts_to_spin_up(now)) {
        lock.unlock();
        watch_.on_spin_up();
        lock.lock();
      } else if (now >= until) {
        return false;
      } else {
        const Time next_look = now + std::min<Clock::duration>(options_.deadline, kSpinUpSign / 4);
        job.changed.wait_for(mutex_, std::min({until, hung_at_.load(), next_look}) - now);
      }
    }
    return true;
  }

  void throw_if_failed(const Ticket::State& job) {
    const MutexLock lock(mutex_);
    if (!job.done) fail(EIO, "{} is offline: {}", path_, problem_);
    if (job.error) rethrow_as_error(job.error);
  }

  bool may_be_spinning_up() {
    const Pace::Reading reading = pace().read();
    const Time now = running_time();
    if (now < reading.rest_ended + kTimeToCatchUp) return true;
    const MutexLock lock(mutex_);
    if (running_.empty()) return false;
    const Time asked = running_.front()->started_running;
    return reading.last_answer + Pace::kShortestRest < asked && now < asked + kLongestSpinUp;
  }

  Job any_job() {
    const MutexLock lock(mutex_);
    if (!online_) return nullptr;
    if (!running_.empty()) return running_.front();
    if (!foreground_.empty()) return foreground_.front();
    if (!ahead_.empty()) return ahead_.front();
    return background_.empty() ? nullptr : background_.front();
  }

 private:
  [[nodiscard]] size_t most_threads() const { return most_ahead_ + kOtherThreads; }

  // True once for each rest.
  bool starts_to_spin_up(Time now) REQUIRES(mutex_) {
    if (!watch_.on_spin_up || running_.empty()) return false;
    const Time asked = running_.front()->started_running;
    if (now < asked + kSpinUpSign) return false;
    const Time rest_began = pace().read().last_answer;
    return rest_began + Pace::kShortestRest < asked &&
           std::exchange(last_rest_, rest_began) != rest_began;
  }

  void serve() {
    const MutexLock lock(mutex_);
    while (online_) {
      const Time turn = background_turn();
      const bool background = turn != Time::max() && turn <= Clock::now();
      if (background || !foreground_.empty() || may_read_ahead()) {
        std::deque<Job>& waiting = background            ? background_
                                   : foreground_.empty() ? ahead_
                                                         : foreground_;
        const Job job = std::move(waiting.front());
        waiting.pop_front();
        // Another thread takes over the wait for the next turn.
        const size_t reading = running_as(Priority::ahead) + (&waiting == &ahead_ ? 1 : 0);
        const bool more_ahead = !ahead_.empty() && reading < most_ahead_;
        if (!background_.empty() || !foreground_.empty() || more_ahead) work_.notify_one();
        run(job);
      } else if (turn == Time::max()) {
        work_.wait(mutex_);
      } else {
        work_.wait_until(mutex_, turn);
      }
    }
  }

  std::deque<Job>& waiting_as(Priority priority) REQUIRES(mutex_) {
    if (priority == Priority::ahead) return ahead_;
    return priority == Priority::foreground ? foreground_ : background_;
  }

  [[nodiscard]] size_t running_as(Priority priority) const REQUIRES(mutex_) {
    return std::ranges::count(running_, priority, [](const Job& job) { return job->priority; });
  }

  [[nodiscard]] bool may_read_ahead() const REQUIRES(mutex_) {
    return !ahead_.empty() && running_as(Priority::ahead) < most_ahead_;
  }

  // When the next background task may start, as things stand.
  [[nodiscard]] Time background_turn() const REQUIRES(mutex_) {
    if (background_.empty()) return Time::max();
    const size_t bulk = running_as(Priority::bulk);
    if (bulk > 0 && background_.front()->priority == Priority::bulk) return Time::max();
    const size_t running = running_as(Priority::background) + bulk;
    if (running >= kMostBackgroundTasks) return Time::max();
    const bool busy = !foreground_.empty() || running_.size() > running;
    return std::min(busy ? Time::max() : quiet_at_, running == 0 ? rested_at_ : Time::max());
  }

  void run(const Job& job) REQUIRES(mutex_) {
    job->started = Clock::now();
    job->started_running = running_time();
    running_.push_back(job);
    watch_oldest();
    Task task = std::exchange(job->task, nullptr);
    std::shared_ptr<Directory> directory = directory_;
    mutex_.unlock();

    const DiskQueue* const outer = std::exchange(serving, this);
    std::exception_ptr error;
    try {
      task(*directory);
    } catch (...) {
      error = std::current_exception();
    }
    task = nullptr;
    directory.reset();
    serving = outer;

    mutex_.lock();
    std::erase(running_, job);
    watch_oldest();
    account_for(*job);
    job->error = std::move(error);
    job->done = true;
    mutex_.unlock();
    job->changed.notify_all();
    mutex_.lock();
  }

  void watch_oldest() REQUIRES(mutex_) {
    const bool watched = !running_.empty() && !options_.run_inline;
    hung_at_ = watched ? running_.front()->started_running + options_.deadline : Time::max();
  }

  void account_for(const Ticket::State& job) REQUIRES(mutex_) {
    const Time now = Clock::now();
    const Clock::duration took = now - job.started;
    if (job.priority == Priority::foreground || job.priority == Priority::ahead) {
      quiet_at_ = std::min(std::max(quiet_at_, now) + took, now + kLongestGap);
    } else {
      rested_at_ = now + std::min(took * kRestFactor, kLongestRest);
    }
  }

  const std::string path_;
  const size_t most_ahead_;
  const DiskOptions options_;
  const std::shared_ptr<const TimeSource> time_;
  const DiskWatch watch_;
  std::atomic<Time> lost_at_ = Time::min();
  std::atomic<bool> online_ = true;
  std::atomic<Time> hung_at_ = Time::max();  // By running_time().

  Mutex mutex_;  // Also held to change the atomics.
  Condition work_;
  std::shared_ptr<Directory> directory_ GUARDED_BY(mutex_);
  std::deque<Job> foreground_ GUARDED_BY(mutex_);
  std::deque<Job> ahead_ GUARDED_BY(mutex_);
  std::deque<Job> background_ GUARDED_BY(mutex_);
  std::vector<Job> running_ GUARDED_BY(mutex_);  // The oldest first.
  size_t threads_ GUARDED_BY(mutex_) = 0;
  Time quiet_at_ GUARDED_BY(mutex_);
  Time rested_at_ GUARDED_BY(mutex_);
  Time last_rest_ GUARDED_BY(mutex_) = Time::max();
  std::string problem_ GUARDED_BY(mutex_);
  Time offline_since_ GUARDED_BY(mutex_);
};

void Ticket::wait() const {
  state_->queue->wait(*state_, Time::max());
  state_->queue->throw_if_failed(*state_);
}

bool Ticket::ready_within(std::chrono::milliseconds patience) const {
  const std::chrono::milliseconds bounded = std::min<std::chrono::milliseconds>(patience, 24h);
  return state_->queue->wait(*state_, running_time() + bounded);
}

Disk::Disk(DiskId id, std::string path, std::shared_ptr<Directory> directory, DiskOptions options,
           std::shared_ptr<const TimeSource> time, DiskWatch watch)
    : id_(id),
      path_(std::move(path)),
      queue_(std::make_shared<DiskQueue>(path_, std::move(directory), options, std::move(time),
                                         std::move(watch))) {}

Disk::~Disk() { close(); }

bool Disk::online() const { return queue_->online(); }

void Disk::take_offline(const std::string& reason) { queue_->take_offline(reason); }

std::string Disk::problem() const { return queue_->problem().first; }

Time Disk::offline_since() const { return queue_->problem().second; }

Time Disk::lost_at() const { return queue_->lost_at(); }

Pace& Disk::pace() const { return queue_->pace(); }

bool Disk::may_be_asleep() const {
  return pace().read().last_answer + Pace::kShortestRest < running_time();
}

bool Disk::may_be_spinning_up() const { return !is_bucket(path_) && queue_->may_be_spinning_up(); }

bool Disk::idle() const { return !queue_->any_job(); }

void Disk::drain() { queue_->drain(); }

void Disk::close() {
  drain();
  take_offline("closed");
}

Ticket Disk::submit(Priority priority, Task task) {
  return Ticket(queue_->submit(priority, std::move(task)));
}

bool Disk::attempt(const std::function<bool()>& work) {
  bool result = false;
  queue_->run_here([&](Directory&) { result = work(); });
  return result;
}

void Disk::dispose(std::shared_ptr<void> file) {
  if (!file || queue_->runs_inline()) return;
  try {
    if (online()) {
      submit(Priority::foreground, [file = std::move(file)](Directory&) {});
    } else {
      drop_elsewhere(std::move(file));
    }
  } catch (const std::bad_alloc&) {
    return;  // The file has been closed in this thread.
  }
}

}  // namespace mendfs
