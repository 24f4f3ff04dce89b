#include "fs/fuse/request_loop.h"

#include <fcntl.h>
#include <linux/fuse.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <chrono>
#include <cstdlib>
#include <thread>
#include <utility>
#include <vector>

#include "base/bytes.h"
#include "base/error.h"
#include "base/log.h"
#include "base/mutex.h"
#include "fs/fuse/raw_protocol.h"

namespace mendfs {
namespace {

constexpr int kThreads = 16;
// About the time that a program takes to come back with its next call.
constexpr std::chrono::microseconds kPollTime{250};
// Polling takes a core from the threads that do I/O, so it waits for a run of requests without any.
constexpr uint64_t kQuickRun = 2;
constexpr size_t kQuickWriteBytes = 128 * kKiB;
constexpr size_t kSmallReadBytes = 32 * kKiB;
constexpr std::chrono::milliseconds kSlowRequest{1};

bool may_wait_for_disk(const fuse_buf& request) {
  const uint32_t opcode = static_cast<const fuse_in_header*>(request.mem)->opcode;
  if (opcode == FUSE_WRITE) return request.size > kQuickWriteBytes;
  return opcode == FUSE_READ || opcode == FUSE_FSYNC || opcode == FUSE_FSYNCDIR;
}

// Such a request keeps no other thread busy once it is answered.
bool leaves_no_work(const fuse_buf& request) {
  const auto* header = static_cast<const fuse_in_header*>(request.mem);
  if (header->opcode != FUSE_READ) return header->opcode != FUSE_WRITE;
  return reinterpret_cast<const fuse_read_in*>(header + 1)->size <= kSmallReadBytes;
}

}  // namespace

short device_events(fuse_session* session) {
  pollfd device{fuse_session_fd(session), POLLIN, 0};
  return poll(&device, 1, 0) == 1 ? device.revents : short{0};
}

RequestLoop::RequestLoop(fuse_session* session, std::function<void()> on_end)
    : session_(session), on_end_(std::move(on_end)), wake_(eventfd(0, EFD_CLOEXEC)) {
  if (!wake_) fail_errno("cannot start serving the mount");
}

void RequestLoop::run() {
  const int device = fuse_session_fd(session_);
  fcntl(device, F_SETFL, fcntl(device, F_GETFL) | O_NONBLOCK);
  std::vector<std::jthread> others;
  for (int i = 1; i < kThreads; ++i) others.emplace_back([this] { work(); });
  work();
}

void RequestLoop::stop() {
  const MutexLock lock(mutex_);
  if (!stopping_.exchange(true) && on_end_) on_end_();
  eventfd_write(wake_.get(), 1);
  deputy_wake_.notify_all();
  reserve_wake_.notify_all();
}

void RequestLoop::pause(const std::function<void()>& meanwhile) {
  const MutexLock lock(pause_mutex_);
  meanwhile();
}

void RequestLoop::work() {
  fuse_buf request{};
  for (;;) {
    MutexLock lock(mutex_);
    await_turn();
    const bool eager = quick_in_a_row_ >= kQuickRun;
    listening_ = true;
    if (!has_deputy_) reserve_wake_.notify_one();
    lock.unlock();
    if (!receive(request, eager)) break;

    translate_request(request);
    const bool waits = may_wait_for_disk(request);
    const bool call_deputy = waits && (serving_ > 0 || device_events(session_) != 0);
    lock.lock();
    listening_ = false;
    deputy_called_ = call_deputy;
    ++received_;
    quick_in_a_row_ = waits && !leaves_no_work(request) ? 0 : quick_in_a_row_ + 1;
    lock.unlock();
    if (call_deputy) deputy_wake_.notify_one();
    ++serving_;
    const SharedLock unpaused(pause_mutex_);
    fuse_session_process_buf(session_, &request);
    --serving_;
  }
  std::free(request.mem);
  stop();
}

void RequestLoop::await_turn() {
  reserve_wake_.wait(mutex_,
                     [&]() REQUIRES(mutex_) { return stopping_ || !listening_ || !has_deputy_; });
  if (stopping_ || !listening_) return;
  has_deputy_ = true;
  for (bool stuck = false; !stopping_ && (listening_ || !(deputy_called_ || stuck));) {
    const uint64_t before = received_;
    deputy_asleep_ = asleep_;
    if (asleep_) {
      deputy_wake_.wait(mutex_);
    } else {
      deputy_wake_.wait_for(mutex_, kSlowRequest);
    }
    stuck = received_ == before;
  }
  has_deputy_ = false;
}

bool RequestLoop::receive(fuse_buf& request, bool eager) {
  const auto give_up = Clock::now() + kPollTime;
  while (!stopping_) {
    const int result = fuse_session_receive_buf(session_, &request);
    if (result > 0) return true;
    if (result != -EAGAIN && result != -EINTR) {
      if (result < 0) log_error("the connection to the kernel failed with error {}", -result);
      break;
    }
    if (!eager || !poller_.yield_before(give_up)) sleep_until_request();
  }
  return false;
}

void RequestLoop::sleep_until_request() {
  MutexLock lock(mutex_);
  asleep_ = true;
  lock.unlock();
  std::array<pollfd, 2> sources{{{fuse_session_fd(session_), POLLIN, 0}, {wake_.get(), POLLIN, 0}}};
  poll(sources.data(), sources.size(), -1);
  lock.lock();
  asleep_ = false;
  if (std::exchange(deputy_asleep_, false)) deputy_wake_.notify_one();
}

}  // namespace mendfs
