#include "fs/crypt/cipher.h"

#include <endian.h>
#include <openssl/evp.h>
#include <sys/auxv.h>
#if defined(__aarch64__) || defined(__arm__)
#include <asm/hwcap.h>
#endif

#include <algorithm>
#include <array>
#include <climits>
#include <cstring>

#include "base/error.h"

namespace mendfs {
namespace {

constexpr size_t kNonceBytes = 12;

bool has_aes_instructions() {
#if defined(__x86_64__) || defined(__i386__)
  return __builtin_cpu_supports("aes") && __builtin_cpu_supports("pclmul");
#elif defined(__aarch64__)
  constexpr unsigned long kNeeded = HWCAP_AES | HWCAP_PMULL;
  return (getauxval(AT_HWCAP) & kNeeded) == kNeeded;
#elif defined(__arm__)
  constexpr unsigned long kNeeded = HWCAP2_AES | HWCAP2_PMULL;
  return (getauxval(AT_HWCAP2) & kNeeded) == kNeeded;
#else
  return false;
#endif
}

// Looking one up takes longer than encrypting a block.
const EVP_CIPHER* implementation_of(Algorithm algorithm) {
  static const std::array<const EVP_CIPHER*, 2> all = [] {
    // A thread that was stuck on a hung disk may still decrypt during exit.
    OPENSSL_init_crypto(OPENSSL_INIT_NO_ATEXIT, nullptr);
    const auto fetch = [](Algorithm one) -> const EVP_CIPHER* {
      return EVP_CIPHER_fetch(nullptr, algorithm_name(one), nullptr);
    };
    return std::array{fetch(Algorithm::aes_gcm), fetch(Algorithm::chacha_poly)};
  }();
  const EVP_CIPHER* found = all[algorithm == Algorithm::aes_gcm ? 0 : 1];
  if (found == nullptr) fail(ENOTSUP, "this system's OpenSSL lacks {}", algorithm_name(algorithm));
  return found;
}

void expect_success(int result) {
  if (result != 1) fail(ENOMEM, "OpenSSL failed, perhaps for want of memory");
}

}  // namespace

Algorithm fastest_algorithm() {
  return has_aes_instructions() ? Algorithm::aes_gcm : Algorithm::chacha_poly;
}

const char* algorithm_name(Algorithm algorithm) {
  return algorithm == Algorithm::aes_gcm ? "AES-256-GCM" : "ChaCha20-Poly1305";
}

Cipher::Cipher(Algorithm algorithm, Bytes key)
    : context_(EVP_CIPHER_CTX_new(), EVP_CIPHER_CTX_free) {
  require(key.size() == kKeyBytes);
  expect_success(context_ ? 1 : 0);
  expect_success(EVP_CipherInit_ex2(context_.get(), implementation_of(algorithm), key.data(),
                                    nullptr, 1, nullptr));
}

void Cipher::run(bool encrypting, uint64_t number, Bytes in, uint8_t* out) {
  require(in.size() <= INT_MAX);
  std::array<uint8_t, kNonceBytes> nonce{};
  number = htobe64(number);
  std::memcpy(&nonce[kNonceBytes - sizeof number], &number, sizeof number);
  expect_success(EVP_CipherInit_ex2(context_.get(), nullptr, nullptr, nonce.data(),
                                    encrypting ? 1 : 0, nullptr));
  int length = 0;
  expect_success(
      EVP_CipherUpdate(context_.get(), out, &length, in.data(), static_cast<int>(in.size())));
}

void Cipher::encrypt(uint64_t number, Bytes plain, uint8_t* out, uint8_t* tag) {
  run(true, number, plain, out);
  int length = 0;
  expect_success(EVP_CipherFinal_ex(context_.get(), out, &length));
  expect_success(EVP_CIPHER_CTX_ctrl(context_.get(), EVP_CTRL_AEAD_GET_TAG, kTagBytes, tag));
}

bool Cipher::decrypt(uint64_t number, Bytes sealed, uint8_t* out, const uint8_t* tag) {
  run(false, number, sealed, out);
  expect_success(EVP_CIPHER_CTX_ctrl(context_.get(), EVP_CTRL_AEAD_SET_TAG, kTagBytes,
                                     const_cast<uint8_t*>(tag)));
  int length = 0;
  if (EVP_CipherFinal_ex(context_.get(), out, &length) == 1) return true;
  std::fill_n(out, sealed.size(), 0);
  return false;
}

}  // namespace mendfs
