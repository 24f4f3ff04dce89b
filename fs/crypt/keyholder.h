#pragma once

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "fs/crypt/key_slot.h"

namespace mendfs {

// Gets a pool's keys from the user when they are first needed, and keeps them for opening it again.
// For one thread at a time.
class Keyholder {
 public:
  // Is told a member's path, and how many answers were wrong. Gives nothing if it cannot ask
  // (again).
  using Ask = std::function<std::optional<Credential>(const std::string& member, int failures)>;
  explicit Keyholder(Ask ask) : ask_(std::move(ask)) {}
  // Whoever gives a key unasked counts on the pool being encrypted.
  explicit Keyholder(Credential given) : given_(std::move(given)), expects_encryption_(true) {}

  [[nodiscard]] bool expects_encryption() const { return expects_encryption_ || keys_; }
  // Null until confirm() has passed.
  [[nodiscard]] SharedKeys keys() const { return confirmed_ ? keys_ : nullptr; }

  // Tries the slots in order. Throws ENOKEY if it has no credential, and EKEYREJECTED if none fits.
  SharedKeys unlock(const PoolId& pool, const std::vector<KeySlot>& slots,
                    const std::string& member);
  // Throws EKEYREVOKED unless the slot that was opened is among the pool's present ones.
  void confirm(const std::vector<KeySlot>& slots);

 private:
  bool try_slots(const PoolId& pool, const std::vector<KeySlot>& slots, const Credential& tried);

  Ask ask_;
  std::optional<Credential> given_;
  bool expects_encryption_ = false;
  SharedKeys keys_;
  std::string opened_;  // The salt of the slot that gave them.
  bool confirmed_ = false;
};

}  // namespace mendfs
