#pragma once

#include <memory>

#include "base/bytes.h"

struct evp_cipher_ctx_st;

namespace mendfs {

constexpr size_t kKeyBytes = 32;
constexpr size_t kTagBytes = 16;

// Any processor runs both.
enum class Algorithm : uint8_t { aes_gcm = 1, chacha_poly = 2 };
// AES-256-GCM if this processor has instructions for it.
Algorithm fastest_algorithm();
const char* algorithm_name(Algorithm algorithm);

// Authenticated encryption under one key. Two different messages must never get the same number.
// Its memory is wiped but not locked, so keep it only while it works. For one thread.
class Cipher {
 public:
  Cipher(Algorithm algorithm, Bytes key);

  // The output is as long as the input, and may take its place.
  void encrypt(uint64_t number, Bytes plain, uint8_t* out, uint8_t* tag);
  // False, leaving zeros, unless the message was encrypted with this key and number.
  [[nodiscard]] bool decrypt(uint64_t number, Bytes sealed, uint8_t* out, const uint8_t* tag);

 private:
  void run(bool encrypting, uint64_t number, Bytes in, uint8_t* out);

  std::unique_ptr<evp_cipher_ctx_st, void (*)(evp_cipher_ctx_st*)> context_;
};

}  // namespace mendfs
