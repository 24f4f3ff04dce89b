#include "tools/daemon/client.h"

#include <sys/stat.h>
#include <sys/statvfs.h>

#include <algorithm>
#include <nlohmann/json.hpp>
#include <thread>

#include "base/error.h"
#include "base/log.h"
#include "fs/control/message.h"
#include "fs/control/server.h"
#include "tools/keys/key_source.h"

namespace mendfs {
namespace {

using namespace std::chrono_literals;

constexpr std::chrono::seconds kQueryPatience = 60s;
// A job reports no progress while it searches for a code or waits for a hung disk.
constexpr std::chrono::seconds kJobPatience = 24h;
// A daemon learns of the last unmount at once. One that has not in this time is still in use.
constexpr auto kCloseNotice = 10s;
constexpr int kConnectAttempts = 60;

uid_t owner_of(const std::string& path) {
  struct stat status {};
  return ::stat(path.c_str(), &status) == 0 ? status.st_uid : 0;
}

}  // namespace

DaemonClient::DaemonClient(ControlSocket socket) : socket_(std::move(socket)) {
  const Json identity = call({{"verb", "identify"}});
  identity.at("mountpoint").get_to(mountpoint_);
  identity.at("members").get_to(members_);
  identity.at("mount_id").get_to(mount_id_);
  encrypted_ = identity.value("encrypted", false);
  leaving_ = identity.at("closing") == true || !is_still_mounted(mount_id_);
}

void DaemonClient::refuse_needless_key() const {
  const std::shared_ptr<Keyholder> holder = command_keyholder();
  if (encrypted_ || !holder || !holder->expects_encryption()) return;
  fail(EINVAL, "a key was given, but the pool at {} is not encrypted", mountpoint_);
}

bool DaemonClient::at_mountpoint() const {
  const std::optional<Mount> mount = find_mount(mountpoint_);
  return mount && mount->id == mount_id_;
}

std::optional<DaemonClient> DaemonClient::of_mount(const Mount& mount) {
  bool alive = false;
  // A mount shows a moment before its daemon listens.
  for (int attempt = 0; attempt < kConnectAttempts; ++attempt) {
    auto socket = ControlSocket::connect(control_name_of_mount(mount.id), mount.user);
    if (socket) return DaemonClient(std::move(*socket));
    struct statvfs space {};
    if (::statvfs(mount.path.c_str(), &space) != 0 && errno == ENOTCONN) return std::nullopt;
    // To those whom the mount does not admit, the kernel itself answers, with zeros.
    alive = space.f_namemax > 0;
    std::this_thread::sleep_for(50ms);
  }
  if (alive) {
    fail(EHOSTUNREACH, "cannot reach the daemon of {}: run this in its network namespace",
         mount.path);
  }
  return std::nullopt;
}

std::optional<DaemonClient> DaemonClient::of_member(const std::string& path) {
  auto socket = ControlSocket::connect(control_name_of_member(path), owner_of(path));
  if (!socket) return std::nullopt;
  try {
    DaemonClient daemon(std::move(*socket));
    if (daemon.leaving_ && daemon.await_close([] {})) return std::nullopt;
    if (!daemon.leaving_) return daemon;
    // The wait has used up that connection.
    socket = ControlSocket::connect(control_name_of_member(path), owner_of(path));
    if (socket) return DaemonClient(std::move(*socket));
  } catch (const Error& error) {
    if (error.code() == ETIMEDOUT) throw;
    // A daemon that has gone is no obstacle, whatever became of its last commit.
    if (error.code() != ECONNRESET) log_warning("{}", error.what());
  }
  return std::nullopt;
}

std::optional<DaemonClient> DaemonClient::of_pool(const std::vector<std::string>& paths) {
  std::vector<std::string> canonical(paths.size());
  std::ranges::transform(paths, canonical.begin(), canonical_path);
  if (const auto mount = canonical.size() == 1 ? find_mount(canonical[0]) : std::nullopt) {
    if (auto daemon = of_mount(*mount)) {
      daemon->refuse_needless_key();
      return daemon;
    }
    fail(ENOTCONN, "the daemon of {0} is not running. Run `mendfs unmount {0}`, then mount again",
         mount->path);
  }
  for (const std::string& path : canonical) {
    auto daemon = of_member(path);
    if (!daemon) continue;
    for (const std::string& other : canonical) {
      if (daemon->members_.empty() || std::ranges::count(daemon->members_, other) > 0) continue;
      fail(EINVAL, "{} belongs to the pool that is mounted at {}, and {} does not", path,
           daemon->mountpoint_, other);
    }
    daemon->refuse_needless_key();
    return daemon;
  }
  return std::nullopt;
}

Json DaemonClient::call(const Json& request, const ProgressCallback& progress,
                        const std::function<void(Descriptor)>& take_pipe) const {
  const bool query = request.at("verb") == "identify" || request.at("verb") == "status";
  socket_.send(request, kQueryPatience);
  while (true) {
    Json reply = socket_.receive(kMaxReplyBytes, query ? kQueryPatience : kJobPatience);
    if (reply.contains("result")) return std::move(reply["result"]);
    if (reply.contains("pipe") && take_pipe) {
      take_pipe(socket_.receive_descriptor(kQueryPatience));
    } else if (progress && !progress(reply.at("progress"))) {
      fail(EINTR, "interrupted. The job goes on in the background: see `mendfs status`");
    }
  }
}

void DaemonClient::commit() const {
  const Json result = call({{"verb", "commit"}});
  const std::string error = result.value("error", "");
  if (error.empty()) return;
  fail(result.value("outage", false) ? ENXIO : EIO, "{}: the last changes could not be stored: {}",
       mountpoint_, error);
}

bool DaemonClient::await_close(const std::function<void()>& unmount) const {
  std::optional<std::chrono::steady_clock::time_point> deadline;
  const auto keep_waiting = [&](const Json& progress) {
    if (!deadline) {
      unmount();
      deadline = std::chrono::steady_clock::now() + kCloseNotice;
    }
    return progress.at("closing") == true || std::chrono::steady_clock::now() < *deadline;
  };
  try {
    const std::string error = call({{"verb", "await_close"}}, keep_waiting).at("error");
    if (!error.empty()) fail(EIO, "{}: {}", mountpoint_, error);
    return true;
  } catch (const Error& error) {
    if (error.code() != EINTR) throw;
    return false;
  }
}

}  // namespace mendfs
