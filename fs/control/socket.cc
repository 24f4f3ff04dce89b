#include "fs/control/socket.h"

#include <poll.h>
#include <sys/socket.h>
#include <sys/un.h>

#include <algorithm>
#include <array>
#include <cstring>
#include <fstream>
#include <nlohmann/json.hpp>
#include <random>

#include "base/bytes.h"
#include "base/time_source.h"
#include "base/wire.h"
#include "fs/control/message.h"

namespace mendfs {
namespace {

constexpr size_t kLengthBytes = 4;
constexpr size_t kChunkBytes = 64 * kKiB;

std::string address_prefix(const std::string& name) {
  return fmt::format("mendfs/{:016x}/", checksum(as_bytes(name)));
}

Descriptor new_socket() {
  Descriptor socket(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
  if (!socket) fail_errno("cannot make a control socket");
  return socket;
}

// Calls bind() or connect().
template <typename Call>
bool with_address(Call call, const Descriptor& socket, std::string_view text) {
  sockaddr_un address{.sun_family = AF_UNIX};
  const size_t length = text.copy(&address.sun_path[1], sizeof address.sun_path - 1);
  return call(socket.get(), reinterpret_cast<const sockaddr*>(&address),
              static_cast<socklen_t>(offsetof(sockaddr_un, sun_path) + 1 + length)) == 0;
}

// Follows a send() or recv() that returned `result`: gives the bytes moved, or waits for `events`.
size_t moved_or_wait(ssize_t result, int socket, short events, Clock::time_point deadline) {
  if (result > 0) return static_cast<size_t>(result);
  if (result == 0 || (errno != EAGAIN && errno != EINTR)) {
    fail(ECONNRESET, "the mendfs process at the other end has stopped");
  }
  const auto left = std::chrono::ceil<std::chrono::milliseconds>(deadline - Clock::now()).count();
  if (left <= 0) fail(ETIMEDOUT, "the mendfs process at the other end does not answer");
  pollfd waiting{.fd = socket, .events = events};
  ::poll(&waiting, 1, static_cast<int>(std::min<int64_t>(left, INT32_MAX)));
  return 0;
}

// Memory grows with what arrives, not with what the peer announces.
std::string receive_bytes(int socket, size_t length, Clock::time_point deadline) {
  std::string bytes;
  std::string chunk(std::min(length, kChunkBytes), '\0');
  while (bytes.size() < length) {
    const size_t wanted = std::min(chunk.size(), length - bytes.size());
    const ssize_t result = ::recv(socket, chunk.data(), wanted, MSG_DONTWAIT);
    bytes.append(chunk, 0, moved_or_wait(result, socket, POLLIN, deadline));
  }
  return bytes;
}

// One byte, with room for a descriptor beside it.
struct Parcel {
  char byte = 0;
  iovec part{&byte, 1};
  alignas(cmsghdr) std::array<char, CMSG_SPACE(sizeof(int))> control{};
  msghdr message{.msg_iov = &part,
                 .msg_iovlen = 1,
                 .msg_control = control.data(),
                 .msg_controllen = control.size()};
};

}  // namespace

Descriptor listen_for_control(const std::string& name) {
  std::random_device random;
  const std::string address =
      fmt::format("{}{:08x}{:08x}", address_prefix(name), random(), random());
  Descriptor socket = new_socket();
  if (!with_address(::bind, socket, address) || ::listen(socket.get(), SOMAXCONN) != 0) {
    fail_errno("cannot listen on a control socket");
  }
  return socket;
}

std::optional<ControlSocket> ControlSocket::connect(const std::string& name, uid_t owner) {
  const std::string wanted = " @" + address_prefix(name);
  std::ifstream table("/proc/net/unix");
  for (std::string line; std::getline(table, line);) {
    const size_t at = line.find(wanted);
    if (at == std::string::npos) continue;
    Descriptor socket = new_socket();
    if (!with_address(::connect, socket, std::string_view(line).substr(at + 2))) continue;
    ControlSocket connection(std::move(socket));
    const uid_t peer = connection.peer_user();
    if (peer == 0 || peer == owner || peer == ::geteuid()) return connection;
  }
  return std::nullopt;
}

uid_t ControlSocket::peer_user() const {
  ucred peer{};
  socklen_t size = sizeof peer;
  if (::getsockopt(socket_.get(), SOL_SOCKET, SO_PEERCRED, &peer, &size) != 0) {
    fail_errno("cannot identify the other end of a control socket");
  }
  return peer.uid;
}

void ControlSocket::send(const nlohmann::json& message, std::chrono::seconds patience) const {
  const auto deadline = Clock::now() + patience;
  const std::string body = encode_control_message(message);
  const std::string frame = Encoder().u32(static_cast<uint32_t>(body.size())).bytes(body).take();
  for (std::string_view rest = frame; !rest.empty();) {
    const ssize_t result =
        ::send(socket_.get(), rest.data(), rest.size(), MSG_NOSIGNAL | MSG_DONTWAIT);
    rest.remove_prefix(moved_or_wait(result, socket_.get(), POLLOUT, deadline));
  }
}

nlohmann::json ControlSocket::receive(size_t most_bytes, std::chrono::seconds patience) const {
  const auto deadline = Clock::now() + patience;
  const std::string header = receive_bytes(socket_.get(), kLengthBytes, deadline);
  const uint32_t length = Decoder(header, "control message").u32();
  if (length > most_bytes) fail(EMSGSIZE, "a control message of {} bytes is too long", length);
  return decode_control_message(receive_bytes(socket_.get(), length, deadline));
}

void ControlSocket::send_descriptor(const Descriptor& descriptor,
                                    std::chrono::seconds patience) const {
  const auto deadline = Clock::now() + patience;
  Parcel parcel;
  const int fd = descriptor.get();
  const cmsghdr header{
      .cmsg_len = CMSG_LEN(sizeof fd), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS};
  std::memcpy(parcel.control.data(), &header, sizeof header);
  std::memcpy(parcel.control.data() + CMSG_LEN(0), &fd, sizeof fd);
  while (moved_or_wait(::sendmsg(socket_.get(), &parcel.message, MSG_NOSIGNAL | MSG_DONTWAIT),
                       socket_.get(), POLLOUT, deadline) == 0) {
  }
}

Descriptor ControlSocket::receive_descriptor(std::chrono::seconds patience) const {
  const auto deadline = Clock::now() + patience;
  Parcel parcel;
  while (moved_or_wait(::recvmsg(socket_.get(), &parcel.message, MSG_CMSG_CLOEXEC | MSG_DONTWAIT),
                       socket_.get(), POLLIN, deadline) == 0) {
  }
  const cmsghdr* header = CMSG_FIRSTHDR(&parcel.message);
  if (header == nullptr || header->cmsg_type != SCM_RIGHTS) {
    fail(EPROTO, "the daemon's pipe did not arrive");
  }
  int fd = -1;
  std::memcpy(&fd, CMSG_DATA(header), sizeof fd);
  return Descriptor(fd);
}

bool ControlSocket::readable() const {
  pollfd waiting{.fd = socket_.get(), .events = POLLIN};
  return ::poll(&waiting, 1, 0) > 0;
}

void ControlSocket::stop_receiving() const { ::shutdown(socket_.get(), SHUT_RD); }

}  // namespace mendfs
