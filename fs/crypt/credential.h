#pragma once

#include <optional>

#include "fs/crypt/secret.h"

namespace mendfs {

// The numbers are in the format.
enum class KeyKind : uint8_t { passphrase = 1, key_file = 2, recovery = 3 };
// "passphrase", "key file" or "recovery key".
const char* kind_name(KeyKind kind);

// What a user has typed, or the contents of a file.
class Credential {
 public:
  explicit Credential(Secret given) : given_(std::move(given)) {}
  // Of 160 random bits, in groups of letters and digits.
  static Credential new_recovery_key();

  [[nodiscard]] const Secret& given() const { return given_; }
  // One line of text is a passphrase, and all else a key file. Throws EINVAL for an empty line.
  [[nodiscard]] KeyKind kind() const;
  // What in it an editor would not show, to end a refusal with. Mostly empty.
  [[nodiscard]] const char* hint() const;
  // The bytes that count for a slot of that kind. Nothing if it cannot be of that kind.
  [[nodiscard]] std::optional<Secret> as(KeyKind kind) const;

 private:
  Secret given_;
};

}  // namespace mendfs
