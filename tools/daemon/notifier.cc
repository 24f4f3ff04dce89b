#include "tools/daemon/notifier.h"

#include <fcntl.h>
#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <system_error>

#include "base/log.h"
#include "base/text.h"

namespace mendfs {
namespace {

constexpr size_t kMaxWaitingEvents = 256;
constexpr size_t kMaxChildren = 64;

// Returns an errno. The child gets none of the daemon's files, locks or signal settings.
int spawn_clean(pid_t& pid, const char* const* words) {
  sigset_t signals;
  posix_spawnattr_t attributes;
  ::posix_spawnattr_init(&attributes);
  ::sigemptyset(&signals);
  ::posix_spawnattr_setsigmask(&attributes, &signals);
  ::sigfillset(&signals);
  ::posix_spawnattr_setsigdefault(&attributes, &signals);
  ::posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF);
  posix_spawn_file_actions_t actions;
  ::posix_spawn_file_actions_init(&actions);
  ::posix_spawn_file_actions_addopen(&actions, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
  ::posix_spawn_file_actions_addclosefrom_np(&actions, STDERR_FILENO + 1);
  const int error =
      ::posix_spawn(&pid, words[0], &actions, &attributes, const_cast<char**>(words), environ);
  ::posix_spawn_file_actions_destroy(&actions);
  ::posix_spawnattr_destroy(&attributes);
  return error;
}

}  // namespace

Notifier::Notifier(std::string program, std::string mountpoint)
    : program_(std::move(program)),
      mountpoint_(std::move(mountpoint)),
      thread_([this] { run(); }) {}

Notifier::~Notifier() {
  {
    const MutexLock lock(mutex_);
    stopping_ = true;
  }
  posted_.notify_one();
  thread_.join();
}

void Notifier::post(const Event& event) {
  const MutexLock lock(mutex_);
  if (events_.size() < kMaxWaitingEvents) events_.push_back(event);
  posted_.notify_one();
}

void Notifier::run() {
  for (bool last = false; !last;) {
    MutexLock lock(mutex_);
    posted_.wait_for(mutex_, std::chrono::seconds(1),
                     [this]() REQUIRES(mutex_) { return stopping_ || !events_.empty(); });
    const std::vector<Event> events = std::exchange(events_, {});
    last = stopping_;
    lock.unlock();
    reap();
    for (const Event& event : events) start(event);
  }
}

void Notifier::start(const Event& event) {
  if (children_.size() >= kMaxChildren) {
    log_error("not running {}: {} earlier runs have not ended", program_, children_.size());
    return;
  }
  const std::string subject = escaped(event.subject);
  const std::string message = printable(event.message);
  const std::array<const char*, 6> words = {program_.c_str(), event_name(event.kind),
                                            mountpoint_.c_str(), subject.c_str(), message.c_str()};
  pid_t pid = 0;
  if (const int error = spawn_clean(pid, words.data())) {
    log_error("cannot run {}: {}", program_, std::generic_category().message(error));
    return;
  }
  children_.push_back(pid);
}

void Notifier::reap() {
  std::erase_if(children_, [this](pid_t child) {
    int status = 0;
    if (::waitpid(child, &status, WNOHANG) == 0) return false;
    if (status != 0) log_warning("the notify program {} failed", program_);
    return true;
  });
}

}  // namespace mendfs
