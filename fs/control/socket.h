#pragma once

#include <sys/types.h>

#include <chrono>
#include <nlohmann/json_fwd.hpp>
#include <optional>
#include <string>

#include "base/descriptor.h"

// Control sockets are in the abstract namespace, so nothing is written anywhere and a crash leaves
// nothing behind. Anyone may bind any name there. So a name ends in a random part, which cannot be
// taken in advance, and both ends check the other's credentials.

namespace mendfs {

// One connection. Each message is a 32-bit length and that many bytes.
class ControlSocket {
 public:
  explicit ControlSocket(Descriptor socket) : socket_(std::move(socket)) {}

  // A listener for `name` that runs as root, as `owner` or as this process's user, if there is one.
  static std::optional<ControlSocket> connect(const std::string& name, uid_t owner);

  [[nodiscard]] uid_t peer_user() const;

  // Both throw ECONNRESET if the peer is gone. Patience is for the whole message.
  void send(const nlohmann::json& message, std::chrono::seconds patience) const;
  [[nodiscard]] nlohmann::json receive(size_t most_bytes, std::chrono::seconds patience) const;

  // Between messages. They throw as those do.
  void send_descriptor(const Descriptor& descriptor, std::chrono::seconds patience) const;
  [[nodiscard]] Descriptor receive_descriptor(std::chrono::seconds patience) const;

  // True if the peer has sent something or hung up.
  [[nodiscard]] bool readable() const;
  // Wakes a thread that is in receive().
  void stop_receiving() const;

 private:
  Descriptor socket_;
};

Descriptor listen_for_control(const std::string& name);

}  // namespace mendfs
