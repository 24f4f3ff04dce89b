#include "fs/fuse/session.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/mount.h>
#include <sys/statfs.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <chrono>
#include <climits>
#include <cstdio>
#include <cstdlib>

#include "base/error.h"
#include "base/log.h"
#include "base/mutex.h"
#include "fs/fuse/kernel_mount.h"
#include "fs/fuse/operations.h"
#include "fs/fuse/raw_protocol.h"
#include "fs/fuse/request_loop.h"
#include "fs/fuse/umount_hook.h"

namespace mendfs {
namespace {

using namespace std::chrono_literals;

constexpr std::string_view kReadAheadKib = "4096";
// Dirty mapped pages have all arrived once no write came for so many checks in a row.
constexpr int kQuietChecks = 5;
constexpr auto kCheckInterval = 10ms;
// A program that keeps writing must not hold up a shutdown for ever.
constexpr auto kLongestDrain = 10s;
constexpr auto kLongestSnapshotDelay = 500ms;

using SessionHandle = std::unique_ptr<fuse_session, decltype(&fuse_session_destroy)>;

// While set, this thread's messages from libfuse go there and not to the log.
thread_local std::string* libfuse_messages = nullptr;

__attribute__((format(printf, 2, 0))) void on_libfuse_message(fuse_log_level /*level*/,
                                                              const char* format, va_list args) {
  std::array<char, 1024> buffer{};
  std::vsnprintf(buffer.data(), buffer.size(), format, args);
  std::string_view text = buffer.data();
  if (text.ends_with('\n')) text.remove_suffix(1);
  if (libfuse_messages == nullptr) return log_warning("{}", text);
  *libfuse_messages += text;
}

std::string messages_of(const std::function<void()>& call) {
  std::string messages;
  fuse_set_log_func(on_libfuse_message);
  libfuse_messages = &messages;
  call();
  libfuse_messages = nullptr;
  return messages;
}

SessionHandle new_session(const std::vector<std::string>& words, Served* served) {
  fuse_args args{};
  fuse_opt_add_arg(&args, "mendfs");
  for (const std::string& word : words) {
    char* escaped = nullptr;
    fuse_opt_add_opt_escaped(&escaped, word.c_str());
    const std::unique_ptr<char, decltype(&std::free)> owner(escaped, std::free);
    fuse_opt_add_arg(&args, "-o");
    fuse_opt_add_arg(&args, escaped);
  }
  SessionHandle session(nullptr, fuse_session_destroy);
  const fuse_lowlevel_ops& table = operations_with_umount_hook();
  const std::string messages =
      messages_of([&] { session.reset(fuse_session_new(&args, &table, sizeof table, served)); });
  fuse_opt_free_args(&args);
  if (!session) fail(EINVAL, "with this libfuse, only root can use that option: {}", messages);
  return session;
}

std::string resolve_mountpoint(const std::string& path) {
  std::array<char, PATH_MAX> resolved{};
  struct stat status {};
  if (realpath(path.c_str(), resolved.data()) == nullptr || stat(resolved.data(), &status) != 0) {
    fail_errno("mount point " + path);
  }
  if (!S_ISDIR(status.st_mode)) fail(ENOTDIR, "mount point {} is not a directory", path);
  return resolved.data();
}

// Sends no request, so it works while nothing serves them.
dev_t device_at(const std::string& path) {
  struct statx status {};
  if (statx(AT_FDCWD, path.c_str(), AT_STATX_DONT_SYNC, 0, &status) != 0) return 0;
  return makedev(status.stx_dev_major, status.stx_dev_minor);
}

// Ends the connection. A broken pipe takes the device's place: libfuse reads its POLLERR as
// "unmounted already", and then only frees what it holds.
bool disconnect(fuse_session* session) {
  std::array<int, 2> ends{};
  if (pipe2(ends.data(), O_CLOEXEC) != 0) return false;
  close(ends[0]);
  const Descriptor broken(ends[1]);
  return dup3(broken.get(), fuse_session_fd(session), O_CLOEXEC) >= 0;
}

// Only root may, and a mount works without.
void tune(dev_t device, std::string_view setting, std::string_view value) {
  const std::string path = fmt::format("/sys/class/bdi/{}:{}{}/{}", major(device), minor(device),
                                       major(device) == 0 ? "" : "-fuseblk", setting);
  const int file = open(path.c_str(), O_WRONLY | O_CLOEXEC);
  if (file < 0) return;
  if (write(file, value.data(), value.size()) < 0) log_info("cannot set {}", path);
  close(file);
}

}  // namespace

struct Session::State {
  State(Tree& tree, SessionOptions options)
      : served(tree, std::move(options)),
        mountpoint(resolve_mountpoint(served.options.mountpoint)),
        session(mount()),
        loop(session.get(), served.options.on_unmount) {}

  SessionHandle mount();
  void unmount();
  void serve();
  void drop_kernel_pages();
  void flush_kernel();
  bool writes_pending(uint64_t& begun);

  Served served;
  const std::string mountpoint;
  bool direct = false;  // Mounted without libfuse. mount() sets these two.
  dev_t device = 0;
  const SessionHandle session;
  RequestLoop loop;
  std::thread server;

  Mutex mutex;  // Keeps the session's descriptor open until `ended`.
  Condition changed;
  bool ended GUARDED_BY(mutex) = false;
  bool stopping GUARDED_BY(mutex) = false;
  std::once_flag stopped;
};

SessionHandle Session::State::mount() {
  SessionHandle handle = new_session({}, &served);
  Descriptor connection = mount_directly(mountpoint, served.options);
  direct = static_cast<bool>(connection);
  if (!direct) handle = new_session(fusermount_words(served.options), &served);
  const std::string target = direct ? fmt::format("/dev/fd/{}", connection.release()) : mountpoint;
  int result = 0;
  const std::string messages =
      messages_of([&] { result = fuse_session_mount(handle.get(), target.c_str()); });
  if (result != 0) {
    fail(EIO, "cannot mount on {}: {}", mountpoint,
         messages.empty() ? "fusermount3 refused. A user must be able to write to the mount point, "
                            "and allow_other needs user_allow_other in /etc/fuse.conf"
                          : messages);
  }
  device = device_at(mountpoint);
  return handle;
}

// Unmounting goes by path, where another filesystem may be by now.
void Session::State::unmount() {
  const bool ours =
      (device_events(session.get()) & POLLERR) == 0 && device_at(mountpoint) == device;
  if (direct) {
    // In this order, since the kernel would wait for the daemon of a fuseblk mount.
    if (disconnect(session.get()) && ours) umount2(mountpoint.c_str(), MNT_DETACH);
  } else if (ours || disconnect(session.get())) {
    fuse_session_unmount(session.get());
  }
}

void Session::State::serve() {
  loop.run();

  const MutexLock lock(mutex);
  unmount();
  ended = true;
  changed.notify_all();
}

bool Session::State::writes_pending(uint64_t& begun) {
  const MutexLock lock(mutex);
  if (ended) return false;
  const bool queued = (device_events(session.get()) & POLLIN) != 0;
  const uint64_t before = std::exchange(begun, served.writes_begun.load());
  return queued || begun != before || served.writes_ended != begun;
}

// After a lazy unmount, or with only a bind mount left, there is no path for syncfs. Dropping a
// file's pages writes the dirty ones too.
void Session::State::drop_kernel_pages() {
  const MutexLock lock(mutex);
  if (ended) return;
  for (const InodeId id : served.tree->held()) {
    fuse_lowlevel_notify_inval_inode(session.get(), raw(id), 0, 0);
  }
}

void Session::State::flush_kernel() {
  if (served.read_only) return;
  if (device_at(mountpoint) == device) {
    const Descriptor root(open(mountpoint.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
    if (!root || syncfs(root.get()) != 0) log_warning("the kernel could not flush {}", mountpoint);
  } else {
    drop_kernel_pages();
  }
  // For FUSE, syncfs starts the writes but need not wait for them.
  const auto deadline = std::chrono::steady_clock::now() + kLongestDrain;
  uint64_t begun = 0;
  for (int quiet = 0; quiet < kQuietChecks && std::chrono::steady_clock::now() < deadline;) {
    std::this_thread::sleep_for(kCheckInterval);
    quiet = writes_pending(begun) ? 0 : quiet + 1;
  }
}

Session::Session(Tree& tree, SessionOptions options)
    : state_(std::make_unique<State>(tree, std::move(options))) {
  State& state = *state_;
  state.served.session = state.session.get();
  ask_for_killpriv(state.session.get());
  state.server = std::thread([&state] { state.serve(); });
  // Whatever its result, this returns after the handshake, which would undo the tuning.
  struct statfs ignored {};
  statfs(state.mountpoint.c_str(), &ignored);
  tune(state.device, "read_ahead_kb", kReadAheadKib);
}

Session::~Session() {
  stop();
  state_->server.join();
}

void Session::change_tree(const std::function<Tree&()>& change) {
  state_->loop.pause([&] { state_->served.tree = &change(); });
}

void Session::allow_writes() { state_->served.read_only = false; }

void Session::await_mapped_writes() {
  const Served& served = state_->served;
  const auto deadline = std::chrono::steady_clock::now() + kLongestSnapshotDelay;
  for (uint64_t ended = 0;
       served.mapped_writes_begun != ended && std::chrono::steady_clock::now() < deadline;) {
    ended = served.mapped_writes_ended;
    std::this_thread::sleep_for(kCheckInterval);
  }
}

// The lock keeps the requests being served until the end.
Snapshot Session::roll_back(const std::string& name, const std::string& name_of_present) {
  const MutexLock lock(state_->mutex);
  if (state_->ended || state_->stopping) fail(EBUSY, "the pool is being unmounted: try again");
  Served& served = state_->served;
  if ((*served.options.flags & MS_RDONLY) != 0) fail(EROFS, "the pool is mounted read-only");
  return served.rollbacks.run(served.session, *served.tree, name, name_of_present);
}

void Session::wait() {
  const MutexLock lock(state_->mutex);
  while (!state_->ended) state_->changed.wait(state_->mutex);
}

void Session::stop() {
  std::call_once(state_->stopped, [this] {
    {
      const MutexLock lock(state_->mutex);
      state_->stopping = true;
    }
    state_->flush_kernel();
    state_->served.seeker.close();
    state_->loop.stop();
  });
  wait();
}

}  // namespace mendfs
