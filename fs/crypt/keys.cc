#include "fs/crypt/keys.h"

#include <sodium.h>

#include <algorithm>
#include <array>

#include "base/wire.h"

namespace mendfs {
namespace {

constexpr size_t kLengthBytes = 4;
// BLAKE2b may leave the key there.
constexpr size_t kHashStackBytes = 4096;

static_assert(kMacBytes == kKeyBytes);

uint8_t* bytes_of(std::string& text) { return reinterpret_cast<uint8_t*>(text.data()); }

struct DerivedKey {
  ~DerivedKey() { sodium_memzero(bytes.data(), bytes.size()); }
  std::array<uint8_t, kKeyBytes> bytes{};
};

}  // namespace

Keys::Keys(Algorithm algorithm, Secret master) : algorithm_(algorithm), master_(std::move(master)) {
  require(master_.span().size() == kKeyBytes);
  std::copy_n(mac(KeyUse::pool_id, {}).begin(), pool_.size(), pool_.begin());
}

SharedKeys Keys::generate(Algorithm algorithm) {
  return std::make_shared<Keys>(algorithm, Secret::random(kKeyBytes));
}

void Keys::derive(KeyUse use, std::string_view bytes, uint8_t* out) const {
  const std::array<uint8_t, 2> prefix = {raw(algorithm_), raw(use)};
  crypto_generichash_blake2b_state state;
  crypto_generichash_blake2b_init(&state, master().data(), kKeyBytes, kKeyBytes);
  crypto_generichash_blake2b_update(&state, prefix.data(), prefix.size());
  crypto_generichash_blake2b_update(&state, as_bytes(bytes).data(), bytes.size());
  crypto_generichash_blake2b_final(&state, out, kKeyBytes);
  sodium_memzero(&state, sizeof state);
  sodium_stackzero(kHashStackBytes);
}

std::string Keys::mac(KeyUse use, std::string_view bytes) const {
  std::string out(kMacBytes, 0);
  derive(use, bytes, bytes_of(out));
  return out;
}

bool Keys::has_mac(KeyUse use, std::string_view bytes, std::string_view claimed) const {
  return claimed.size() == kMacBytes &&
         sodium_memcmp(mac(use, bytes).data(), claimed.data(), kMacBytes) == 0;
}

Cipher Keys::cipher(KeyUse use, std::string_view context) const {
  DerivedKey key;
  derive(use, context, key.bytes.data());
  return {algorithm_, key.bytes};
}

uint64_t Keys::envelope_bytes(uint64_t plain_bytes) {
  return round_up(kSaltBytes + kLengthBytes + plain_bytes + kTagBytes, kEnvelopeUnit);
}

std::string Keys::seal(std::string_view place, std::string_view plain) const {
  return seal_with(random_bytes(kSaltBytes), place, plain);
}

std::string Keys::seal_repeatably(std::string_view place, std::string_view plain) const {
  const std::string all = Encoder().string(place).bytes(plain).take();
  return seal_with(mac(KeyUse::envelope_salt, all).substr(0, kSaltBytes), place, plain);
}

std::string Keys::seal_with(std::string salt, std::string_view place,
                            std::string_view plain) const {
  Cipher own = cipher(KeyUse::envelope, salt + std::string(place));
  const size_t size = envelope_bytes(plain.size());
  salt.reserve(size);
  std::string out = Encoder(std::move(salt)).u32(plain.size()).bytes(plain).take();
  out.resize(size);
  const MutableBytes body(bytes_of(out) + kSaltBytes, size - kSaltBytes - kTagBytes);
  own.encrypt(0, body, body.data(), body.data() + body.size());
  return out;
}

std::optional<std::string> Keys::unseal(std::string_view place, std::string_view envelope) const {
  if (envelope.empty() || envelope.size() % kEnvelopeUnit != 0 || envelope.size() > INT32_MAX) {
    return std::nullopt;
  }
  Cipher own = cipher(KeyUse::envelope, std::string(envelope.substr(0, kSaltBytes)).append(place));
  std::string plain(envelope.size() - kSaltBytes - kTagBytes, 0);
  const Bytes body = as_bytes(envelope.substr(kSaltBytes, plain.size()));
  if (!own.decrypt(0, body, bytes_of(plain), body.data() + body.size())) return std::nullopt;
  const uint32_t length = Decoder(plain, "envelope").u32();
  if (length > plain.size() - kLengthBytes) return std::nullopt;
  plain.erase(0, kLengthBytes).resize(length);
  return plain;
}

}  // namespace mendfs
