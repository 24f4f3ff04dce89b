#include "tools/keys/prompt.h"

#include <fcntl.h>
#include <spawn.h>
#include <sys/wait.h>
#include <termios.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cstdlib>

#include "base/descriptor.h"
#include "base/error.h"
#include "base/text.h"

namespace mendfs {
namespace {

constexpr size_t kMostSecretBytes = kMiB;
constexpr uint8_t kInterruptKey = 3;

// A job in the background would be stopped by its first read.
Descriptor own_terminal() {
  Descriptor terminal(::open("/dev/tty", O_RDWR | O_CLOEXEC));
  if (terminal)
    return ::tcgetpgrp(terminal.get()) == ::getpgrp() ? std::move(terminal) : Descriptor();
  return Descriptor(::isatty(STDIN_FILENO) != 0 ? ::dup(STDIN_FILENO) : -1);
}

// Ctrl-C ends the line and raises no signal, so the echo always comes back.
class LineMode {
 public:
  LineMode(int fd, bool echo) : fd_(fd) {
    if (::tcgetattr(fd, &before_) != 0) fail_errno("cannot use the terminal");
    termios mode = before_;
    mode.c_lflag = (mode.c_lflag & ~(ECHO | ISIG)) | ICANON | ECHONL | (echo ? ECHO : 0);
    mode.c_cc[VEOL] = kInterruptKey;
    if (::tcsetattr(fd, TCSANOW, &mode) != 0) fail_errno("cannot use the terminal");
  }
  LineMode(const LineMode&) = delete;
  LineMode& operator=(const LineMode&) = delete;
  ~LineMode() { ::tcsetattr(fd_, TCSANOW, &before_); }

 private:
  int fd_;
  termios before_{};
};

std::optional<Secret> ask_line(const std::string& prompt, bool echo) {
  const Descriptor terminal = own_terminal();
  if (!terminal) return std::nullopt;
  const LineMode mode(terminal.get(), echo);
  const std::string text = printable(prompt) + " ";
  if (::write(terminal.get(), text.data(), text.size()) < 0) fmt::print(stderr, "{}", text);
  Secret line = read_secret(terminal.get(), "the terminal", true);
  if (!line.text().ends_with('\n')) {
    fmt::print(stderr, "\n");
    fail(EINTR, "interrupted");
  }
  line.shorten(line.span().size() - 1);
  return line;
}

}  // namespace

Secret read_secret(int fd, const std::string& what, bool one_line) {
  Secret secret(kBlockBytes);
  for (size_t size = 0;;) {
    if (size > kMostSecretBytes) {
      fail(EFBIG, "{} is larger than {}", what, format_size(kMostSecretBytes));
    }
    if (size == secret.span().size()) {
      Secret larger(std::min(4 * size, kMostSecretBytes + 1));
      std::ranges::copy(secret.span(), larger.span().begin());
      secret = std::move(larger);
    }
    const MutableBytes room = secret.span().subspan(size);
    const ssize_t got = TEMP_FAILURE_RETRY(::read(fd, room.data(), room.size()));
    if (got < 0) fail_errno("cannot read " + what);
    size += got;
    if (got == 0 || (one_line && (room[got - 1] == '\n' || room[got - 1] == kInterruptKey))) {
      secret.shorten(size);
      return secret;
    }
  }
}

std::optional<Secret> ask_secret(const std::string& prompt) { return ask_line(prompt, false); }

std::optional<bool> ask_yes(const std::string& question) {
  const std::optional<Secret> answer = ask_line(question + " [Y/n]", true);
  if (!answer) return std::nullopt;
  return !answer->text().starts_with('n') && !answer->text().starts_with('N');
}

std::optional<Secret> ask_systemd(const std::string& prompt, const std::string& id) {
  // Outside a unit, nobody is likely to be watching, and a script must not be held up.
  const bool in_unit = std::getenv("INVOCATION_ID") != nullptr;
  std::array<std::string, 5> words = {"systemd-ask-password", "--icon=drive-harddisk", "--id=" + id,
                                      in_unit ? "--timeout=90" : "--timeout=2", printable(prompt)};
  std::array<char*, words.size() + 1> arguments{};
  for (size_t i = 0; i < words.size(); ++i) arguments[i] = words[i].data();

  std::array<int, 2> ends{};
  if (::pipe2(ends.data(), O_CLOEXEC) != 0) fail_errno("cannot ask for the passphrase");
  const Descriptor from_child(ends[0]);
  Descriptor to_parent(ends[1]);
  posix_spawn_file_actions_t actions;
  ::posix_spawn_file_actions_init(&actions);
  ::posix_spawn_file_actions_addopen(&actions, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
  ::posix_spawn_file_actions_adddup2(&actions, to_parent.get(), STDOUT_FILENO);
  pid_t child = 0;
  const int error =
      ::posix_spawnp(&child, arguments[0], &actions, nullptr, arguments.data(), environ);
  ::posix_spawn_file_actions_destroy(&actions);
  if (error != 0) return std::nullopt;
  to_parent = Descriptor();
  Secret answer = read_secret(from_child.get(), "the answer of systemd-ask-password");
  int status = 0;
  if (TEMP_FAILURE_RETRY(::waitpid(child, &status, 0)) < 0 || status != 0) return std::nullopt;
  // As at a terminal. It would count in a passphrase that is not UTF-8.
  if (answer.text().ends_with('\n')) answer.shorten(answer.span().size() - 1);
  return answer;
}

}  // namespace mendfs
