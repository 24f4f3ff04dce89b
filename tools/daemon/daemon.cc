#include "tools/daemon/daemon.h"

#include <fcntl.h>
#include <malloc.h>
#include <sys/resource.h>
#include <sys/wait.h>

#include <array>
#include <cerrno>
#include <csignal>

#include "base/bytes.h"
#include "base/descriptor.h"
#include "base/error.h"
#include "base/log.h"

namespace mendfs {
namespace {

// A caller that reads our output through a pipe waits until every copy of it is closed.
void leave_terminal() {
  const Descriptor null(::open("/dev/null", O_RDWR | O_CLOEXEC));
  if (!null || ::chdir("/") != 0) fail_errno("cannot leave the terminal");
  for (const int fd : {STDIN_FILENO, STDOUT_FILENO, STDERR_FILENO}) ::dup2(null.get(), fd);
  ::setsid();
}

int await_outcome(pid_t child, const Descriptor& pipe) {
  char ready = 0;
  if (TEMP_FAILURE_RETRY(::read(pipe.get(), &ready, 1)) == 1) return 0;
  int status = 0;
  if (TEMP_FAILURE_RETRY(::waitpid(child, &status, 0)) < 0) fail_errno("the daemon did not start");
  if (WIFSIGNALED(status)) fail(EIO, "the daemon died of signal {}", WTERMSIG(status));
  if (WEXITSTATUS(status) == 0) fail(EINTR, "the daemon was stopped before it had mounted");
  return WEXITSTATUS(status);
}

}  // namespace

int run_daemon(bool foreground, const DaemonBody& body) {
  static_cast<void>(std::signal(SIGPIPE, SIG_IGN));
  if (foreground) {
    set_log(LogTarget::both, LogLevel::info);
    return body([] {});
  }
  // Inherited descriptors would keep the caller's locks and pipes for as long as the mount lasts.
  ::close_range(STDERR_FILENO + 1, ~0U, 0);
  std::array<int, 2> ends{};
  if (::pipe2(ends.data(), O_CLOEXEC) != 0) fail_errno("cannot start the daemon");
  const Descriptor from_child(ends[0]);
  Descriptor to_parent(ends[1]);
  const pid_t child = ::fork();
  if (child < 0) fail_errno("cannot start the daemon");
  if (child > 0) {
    to_parent = Descriptor();
    return await_outcome(child, from_child);
  }
  set_log(LogTarget::both, LogLevel::warning);
  return body([&] {
    set_log(LogTarget::syslog, LogLevel::info);
    leave_terminal();
    if (::write(to_parent.get(), "", 1) != 1) log_warning("the mount command did not wait");
    to_parent = Descriptor();
  });
}

void prepare_process() {
  // With a closed standard descriptor, a message could land in whichever file is opened next.
  for (const int fd : {STDIN_FILENO, STDOUT_FILENO, STDERR_FILENO}) {
    if (::fcntl(fd, F_GETFD) < 0) ::open("/dev/null", O_RDWR);
  }
  // By default each of many threads gets an arena that keeps what it frees, and the threshold for
  // mmap creeps up to 32 MiB, after which freed shard buffers stay in those arenas too.
  ::mallopt(M_ARENA_MAX, 4);
  ::mallopt(M_MMAP_THRESHOLD, 2 * kMiB);
  ::mallopt(M_TRIM_THRESHOLD, 4 * kMiB);
  rlimit files{};
  if (::getrlimit(RLIMIT_NOFILE, &files) == 0) {
    files.rlim_cur = files.rlim_max;
    ::setrlimit(RLIMIT_NOFILE, &files);
  }
}

}  // namespace mendfs
