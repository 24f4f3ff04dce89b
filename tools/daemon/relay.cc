#include "tools/daemon/relay.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/stat.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <utility>
#include <vector>

#include "base/bytes.h"

namespace mendfs {
namespace {

constexpr size_t kRelayBytes = kMiB;
constexpr int kRelayPulseMilliseconds = 200;

bool is_pipe(int fd) {
  struct stat status {};
  return ::fstat(fd, &status) == 0 && S_ISFIFO(status.st_mode);
}

void await_room(int to) {
  pollfd waiting{.fd = to, .events = POLLOUT};
  ::poll(&waiting, 1, -1);
}

// Returns what splice() would.
ssize_t copy_through(std::vector<char>& buffer, int from, int to) {
  const ssize_t got = ::read(from, buffer.data(), buffer.size());
  for (ssize_t done = 0; done < got;) {
    const ssize_t written = ::write(to, buffer.data() + done, static_cast<size_t>(got - done));
    if (written < 0 && errno != EAGAIN && errno != EINTR) return written;
    if (written < 0) await_room(to);
    if (written > 0) done += written;
  }
  return got;
}

}  // namespace

Relay::Relay(Descriptor pipe, Direction direction, std::function<bool()> cut)
    : pipe_(std::move(pipe)), cut_(std::move(cut)) {
  thread_ = std::jthread([this, direction] {
    if (direction == Direction::to_standard_output) {
      copy(pipe_.get(), STDOUT_FILENO);
    } else {
      copy(STDIN_FILENO, pipe_.get());
      if (error_ == EPIPE) error_ = 0;  // The daemon says why it has stopped reading.
    }
    pipe_ = Descriptor();
  });
}

// Except between pipes, splice() keeps the daemon's pipe locked while it waits for the other end.
void Relay::copy(int from, int to) {
  std::vector<char> buffer(is_pipe(from) && is_pipe(to) ? 0 : kRelayBytes);
  while (!cut_()) {
    std::array<pollfd, 2> waiting{{{.fd = from, .events = POLLIN}, {.fd = to}}};
    if (::poll(waiting.data(), waiting.size(), kRelayPulseMilliseconds) <= 0) continue;
    if (waiting[0].revents == 0) {
      error_ = EPIPE;
      return;
    }
    const ssize_t moved = buffer.empty() ? ::splice(from, nullptr, to, nullptr, kRelayBytes, 0)
                                         : copy_through(buffer, from, to);
    if (moved == 0) return;
    if (moved > 0 || errno == EINTR) continue;
    if (errno != EAGAIN) {
      error_ = errno;
      return;
    }
    await_room(to);
  }
}

int Relay::finish() {
  if (thread_.joinable()) thread_.join();
  return error_;
}

}  // namespace mendfs
