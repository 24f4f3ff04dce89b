#pragma once

#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "base/ids.h"
#include "fs/crypt/cipher.h"
#include "fs/crypt/secret.h"

// docs/format/encryption.md gives the bytes.

namespace mendfs {

constexpr size_t kSaltBytes = 16;
constexpr size_t kMacBytes = 32;
// An envelope's size is a multiple of this, which hides the exact size of what it holds.
constexpr size_t kEnvelopeUnit = 512;

// Nothing that is derived for one of these is of use for another. The numbers are in the format.
enum class KeyUse : uint8_t {
  pool_id = 1,
  label = 2,
  shard_digest = 3,
  shard = 4,
  table = 5,
  envelope = 6,
  envelope_salt = 7,
};

// A pool's master key, and all that is derived from it. Thread-safe.
class Keys {
 public:
  Keys(Algorithm algorithm, Secret master);
  // For a new pool.
  static std::shared_ptr<const Keys> generate(Algorithm algorithm = fastest_algorithm());

  [[nodiscard]] Algorithm algorithm() const { return algorithm_; }
  [[nodiscard]] Bytes master() const { return master_.span(); }
  // It follows from the key, so no other pool can pose as this one.
  [[nodiscard]] const PoolId& pool() const { return pool_; }

  [[nodiscard]] std::string mac(KeyUse use, std::string_view bytes) const;
  [[nodiscard]] bool has_mac(KeyUse use, std::string_view bytes, std::string_view claimed) const;
  // With a key of its own for each context.
  [[nodiscard]] Cipher cipher(KeyUse use, std::string_view context) const;

  // An envelope that opens only for the same `place`. Each has a key of its own.
  [[nodiscard]] std::string seal(std::string_view place, std::string_view plain) const;
  // The same, but equal arguments give equal bytes.
  [[nodiscard]] std::string seal_repeatably(std::string_view place, std::string_view plain) const;
  // Nothing if it is not authentic.
  [[nodiscard]] std::optional<std::string> unseal(std::string_view place,
                                                  std::string_view envelope) const;
  static uint64_t envelope_bytes(uint64_t plain_bytes);

 private:
  void derive(KeyUse use, std::string_view bytes, uint8_t* out) const;
  [[nodiscard]] std::string seal_with(std::string salt, std::string_view place,
                                      std::string_view plain) const;

  Algorithm algorithm_;
  Secret master_;
  PoolId pool_{};
};

// Null for a pool that is not encrypted.
using SharedKeys = std::shared_ptr<const Keys>;

}  // namespace mendfs
