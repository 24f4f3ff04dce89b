#include "fs/control/server.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/socket.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <list>
#include <nlohmann/json.hpp>
#include <set>
#include <thread>

#include "base/error.h"
#include "base/log.h"
#include "base/mutex.h"
#include "fs/control/message.h"
#include "fs/control/service.h"
#include "fs/control/socket.h"
#include "fs/control/transfers.h"
#include "fs/disk/absence.h"
#include "fs/meta/outage.h"
#include "fs/pool/parts.h"

namespace mendfs {
namespace {

using namespace std::chrono_literals;

// Counted apart, so that other users cannot lock the owner out.
constexpr ptrdiff_t kMaxTrustedClients = 64;
constexpr ptrdiff_t kMaxOtherClients = 4;
constexpr auto kPatience = 10s;
constexpr auto kHeartbeat = 200ms;
constexpr int kRefreshMilliseconds = 1000;

Json refusal(const Json& request, const std::string& reason) {
  return {{"exit_status", request.value("verb", Json()) == "fsck" ? 8 : 2}, {"error", reason}};
}

// The daemon takes a new disk with its own rights, and gives it to the pool's owner. An owner with
// fewer rights could so take over any empty directory.
bool exceeds_own_rights(const Json& request, uid_t peer) {
  const bool adopts =
      request.value("verb", Json()) == "add" || !request.value("onto", Json()).empty();
  return adopts && peer != 0 && peer != ::geteuid();
}

Json commit_now(Pool& pool) {
  try {
    if (pool.parts().writing) OutageWait(pool.meta()).run([&] { pool.tree().sync(); });
    return {{"error", ""}};
  } catch (const Error& error) {
    const std::string outage = describe_outage(pool.members());
    return {{"error", outage.empty() ? error.what() : outage}, {"outage", !outage.empty()}};
  }
}

// Returns the daemon's end, which never blocks.
Descriptor share_pipe(const ControlSocket& socket, bool daemon_writes) {
  std::array<int, 2> ends{};
  if (::pipe2(ends.data(), O_CLOEXEC) != 0) fail_errno("cannot make a pipe");
  Descriptor own(ends[daemon_writes ? 1 : 0]);
  const Descriptor other(ends[daemon_writes ? 0 : 1]);
  ::fcntl(own.get(), F_SETPIPE_SZ, static_cast<int>(kMiB));
  if (::fcntl(own.get(), F_SETFL, O_NONBLOCK) != 0) fail_errno("cannot make a pipe");
  socket.send({{"pipe", true}}, kPatience);
  socket.send_descriptor(other, kPatience);
  return own;
}

}  // namespace

class ControlServer::State {
  struct Client {
    ControlSocket socket;
    bool trusted = false;
    std::atomic<bool> done = false;
    std::jthread thread;
  };

 public:
  State(Pool& pool, std::string mountpoint, RemountHooks hooks)
      : hooks_(std::move(hooks)),
        pool_(&pool),
        owner_(pool.members().owner()),
        encrypted_(pool.members().keys() != nullptr),
        mountpoint_(std::move(mountpoint)),
        wake_(::eventfd(0, EFD_CLOEXEC)) {
    if (!wake_) fail_errno("cannot start the control channel");
    pool.parts().mount = hooks_.mount;
    refresh_listeners();
  }

  void start(const std::string& mount_id) {
    mount_id_ = mount_id;
    refresh_listeners();
    acceptor_ = std::jthread([this](const std::stop_token& stop) { accept_until(stop); });
  }

  ~State() {
    release_pool();
    report_closed("the daemon stopped without closing the pool");
    acceptor_.request_stop();
    ::eventfd_write(wake_.get(), 1);
    if (acceptor_.joinable()) acceptor_.join();
    for (const Client& client : clients_) client.socket.stop_receiving();
    clients_.clear();
  }

  void announce_close() { close_announced_ = true; }

  void release_pool() {
    if (closing_.exchange(true)) return;
    {
      const SharedLock lock(pool_mutex_);
      pool_->stop();
    }
    const MutexLock wait_for_requests(pool_mutex_);
  }

  void report_closed(const std::string& error) {
    const MutexLock lock(mutex_);
    if (!outcome_) outcome_ = error;
    closed_.notify_all();
  }

 private:
  // Empty once the pool is closing.
  std::vector<MemberStatus> members() {
    const SharedLock lock(pool_mutex_);
    return closing_ ? std::vector<MemberStatus>() : pool_->members().list();
  }

  // A missing member's path may by now belong to another pool.
  void refresh_listeners() {
    const std::vector<MemberStatus> disks = members();
    if (disks.empty()) return;
    std::set<std::string> names;
    if (!mount_id_.empty()) names.insert(control_name_of_mount(mount_id_));
    for (const MemberStatus& disk : disks) {
      if (disk.online) names.insert(control_name_of_member(disk.member.path));
    }
    std::erase_if(listeners_, [&](const auto& entry) { return !names.contains(entry.first); });
    for (const std::string& name : names) {
      if (!listeners_.contains(name)) listeners_.emplace(name, listen_for_control(name));
    }
  }

  void accept_until(const std::stop_token& stop) {
    while (!stop.stop_requested()) {
      try {
        accept_waiting_clients();
      } catch (const std::exception& error) {
        log_warning("control channel: {}", error.what());
        std::this_thread::sleep_for(1s);
      }
    }
  }

  void accept_waiting_clients() {
    std::vector<pollfd> waiting = {{.fd = wake_.get(), .events = POLLIN}};
    for (const auto& entry : listeners_) {
      waiting.push_back({.fd = entry.second.get(), .events = POLLIN});
    }
    ::poll(waiting.data(), waiting.size(), kRefreshMilliseconds);
    eventfd_t count = 0;
    if (waiting[0].revents != 0) ::eventfd_read(wake_.get(), &count);
    clients_.remove_if([](const Client& client) { return client.done.load(); });
    for (const pollfd& listener : std::span(waiting).subspan(1)) {
      if (listener.revents == 0) continue;
      Descriptor socket(::accept4(listener.fd, nullptr, nullptr, SOCK_CLOEXEC));
      if (socket)
        admit(ControlSocket(std::move(socket)));
      else if (errno != EAGAIN)
        fail_errno("cannot accept a connection");
    }
    refresh_listeners();
  }

  void admit(ControlSocket socket) {
    const uid_t peer = socket.peer_user();
    const bool trusted = peer == 0 || peer == owner_ || peer == ::geteuid();
    const auto present = std::ranges::count(clients_, trusted, &Client::trusted);
    if (present >= (trusted ? kMaxTrustedClients : kMaxOtherClients)) return;
    Client& client = clients_.emplace_back(std::move(socket), trusted);
    client.thread = std::jthread([this, &client] {
      converse(client);
      client.done = true;
      ::eventfd_write(wake_.get(), 1);
    });
  }

  // Ends when the client hangs up, stalls or sends nonsense: none is worth a line in the log.
  void converse(const Client& client) {
    try {
      while (true) {
        const Json request = client.socket.receive(kMaxRequestBytes, kPatience);
        Json result = answer(client, request);
        ::eventfd_write(wake_.get(), 1);  // The members may have changed.
        client.socket.send({{"result", std::move(result)}}, kPatience);
      }
    } catch (const std::exception&) {
      return;
    }
  }

  Json answer(const Client& client, const Json& request) {
    const Json verb = request.value("verb", Json());
    if (verb == "identify") return identify();
    if (!client.trusted && verb != "status") {
      return refusal(request, "permission denied: only the pool's owner or root may do that");
    }
    if (exceeds_own_rights(request, client.socket.peer_user())) {
      return refusal(request,
                     "permission denied: only root or the user who mounted the pool may give it a "
                     "new directory");
    }
    if (verb == "remounted" && hooks_.remounted) {
      hooks_.remounted(request.at("flags").get<unsigned long>());
      return Json::object();
    }
    if (verb == "unlock" && hooks_.unlock) {
      ++remounts_;
      const MutexLock lock(pool_mutex_);
      --remounts_;
      if (closing_) return {{"error", "the pool is being unmounted"}};
      const std::string error = hooks_.unlock(pool_);
      pool_->parts().mount = hooks_.mount;
      return {{"error", error}};
    }
    if (verb == "await_close") return await_close(client.socket);
    const SharedLock lock(pool_mutex_);
    if (closing_) return refusal(request, "the pool is being unmounted: try again");
    if (verb == "commit") return commit_now(*pool_);
    if (is_transfer(request)) return transfer(*pool_, client, request);
    return serve(*pool_, request, [&](const Json& progress) { return relay(client, progress); });
  }

  // It may wait for its peer without end, so it gives way to an unmount or a remount.
  Json transfer(Pool& pool, const Client& client, const Json& request) {
    Descriptor pipe;
    Json told;
    const auto go_on = [&](const Json& progress) {
      if (closing_ || remounts_ > 0) {
        fail(EINTR, "the pool is being {}", closing_ ? "unmounted" : "remounted");
      }
      // A client that is stopped reads nothing.
      if (std::exchange(told, progress) == progress) return !client.socket.readable();
      return relay(client, progress);
    };
    return serve(pool, request, go_on, [&] {
      pipe = share_pipe(client.socket, request.at("verb") == "send");
      return pipe.get();
    });
  }

  // False once the client has stopped waiting.
  static bool relay(const Client& client, const Json& progress) {
    try {
      if (client.socket.readable()) return false;
      client.socket.send({{"progress", progress}}, kPatience);
      return true;
    } catch (const Error&) {
      return false;
    }
  }

  Json identify() {
    Json paths = Json::array();
    for (const MemberStatus& disk : members()) paths.push_back(disk.member.path);
    return {{"mountpoint", mountpoint_},
            {"mount_id", mount_id_},
            {"members", paths},
            {"encrypted", encrypted_},
            {"closing", closing_ || close_announced_}};
  }

  Json await_close(const ControlSocket& socket) {
    while (true) {
      socket.send({{"progress", {{"closing", closing_ || close_announced_}}}}, kPatience);
      const MutexLock lock(mutex_);
      closed_.wait_for(mutex_, kHeartbeat,
                       [this]() REQUIRES(mutex_) { return outcome_.has_value(); });
      if (outcome_) return {{"error", *outcome_}};
    }
  }

  const RemountHooks hooks_;
  Pool* pool_ GUARDED_BY(pool_mutex_);  // Not to be used once closing_ is set.
  SharedMutex pool_mutex_;
  std::atomic<bool> closing_ = false;
  std::atomic<bool> close_announced_ = false;
  std::atomic<int> remounts_ = 0;  // That wait for pool_mutex_.
  const uid_t owner_;
  const bool encrypted_;
  const std::string mountpoint_;
  std::string mount_id_;
  const Descriptor wake_;

  Mutex mutex_;
  Condition closed_;
  std::optional<std::string> outcome_ GUARDED_BY(mutex_);

  std::map<std::string, Descriptor> listeners_;  // These two belong to the acceptor.
  std::list<Client> clients_;
  std::jthread acceptor_;
};

std::string control_name_of_mount(const std::string& mount_id) { return "mount " + mount_id; }

std::string control_name_of_member(const std::string& canonical_path) {
  return "member " + canonical_path;
}

ControlServer::ControlServer(Pool& pool, const std::string& mountpoint, RemountHooks hooks)
    : state_(std::make_unique<State>(pool, mountpoint, std::move(hooks))) {}

ControlServer::~ControlServer() = default;

void ControlServer::start(const std::string& mount_id) { state_->start(mount_id); }

void ControlServer::announce_close() { state_->announce_close(); }

void ControlServer::release_pool() { state_->release_pool(); }

void ControlServer::report_closed(const std::string& error) { state_->report_closed(error); }

}  // namespace mendfs
