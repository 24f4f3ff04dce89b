#pragma once

#include <string>

#include "base/wire.h"
#include "fs/crypt/credential.h"
#include "fs/crypt/keys.h"

namespace mendfs {

constexpr size_t kMostKeySlots = 32;

// What Argon2id spends on one try. The default is RFC 9106's choice for machines with little
// memory, but in one lane.
struct KeyCost {
  uint32_t passes = 3;
  uint32_t kibibytes = 64 * 1024;

  bool operator==(const KeyCost&) const = default;
};
constexpr KeyCost kLeastKeyCost{1, 8};
// Bounds what a label can ask of its reader before it is known to be authentic.
constexpr KeyCost kMostKeyCost{16, 1024 * 1024};

// The master key, wrapped by one credential.
struct KeySlot {
  uint32_t id = 0;
  int64_t time = 0;  // When it was made, in Unix seconds.
  KeyKind kind = KeyKind::passphrase;
  Algorithm algorithm = Algorithm::aes_gcm;
  KeyCost cost;
  std::string salt;
  std::string wrapped;  // With its tag.

  bool operator==(const KeySlot&) const = default;
};

// Without an id or a time. The credential must be of that kind.
KeySlot wrap_keys(const Keys& keys, const Credential& credential, KeyKind kind, KeyCost cost = {});
// Null if it is the wrong credential.
SharedKeys unwrap_keys(const KeySlot& slot, const Credential& credential);

void encode_key_slot(Encoder& out, const KeySlot& slot);
// Throws EIO.
KeySlot decode_key_slot(Decoder& in);

}  // namespace mendfs
