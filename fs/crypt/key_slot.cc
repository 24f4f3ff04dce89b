#include "fs/crypt/key_slot.h"

#include <sodium.h>

#include "base/text.h"

namespace mendfs {
namespace {

static_assert(kSaltBytes == crypto_pwhash_argon2id_SALTBYTES);

std::optional<Cipher> wrapper_of(const KeySlot& slot, const Credential& credential) {
  const std::optional<Secret> secret = credential.as(slot.kind);
  if (!secret) return std::nullopt;
  const Secret key(kKeyBytes);
  const size_t memory = slot.cost.kibibytes * kKiB;
  if (crypto_pwhash_argon2id(key.span().data(), kKeyBytes, secret->text().data(),
                             secret->text().size(), as_bytes(slot.salt).data(), slot.cost.passes,
                             memory, crypto_pwhash_argon2id_ALG_ARGON2ID13) != 0) {
    fail(ENOMEM, "trying a key takes {} of memory, which is not to be had", format_size(memory));
  }
  return Cipher(slot.algorithm, key.span());
}

}  // namespace

KeySlot wrap_keys(const Keys& keys, const Credential& credential, KeyKind kind, KeyCost cost) {
  KeySlot slot{.kind = kind,
               .algorithm = keys.algorithm(),
               .cost = kind == KeyKind::recovery ? kLeastKeyCost : cost,
               .salt = random_bytes(kSaltBytes),
               .wrapped = std::string(kKeyBytes + kTagBytes, 0)};
  std::optional<Cipher> wrapper = wrapper_of(slot, credential);
  if (!wrapper) fail(EINVAL, "that is no {}", kind_name(kind));
  auto* out = reinterpret_cast<uint8_t*>(slot.wrapped.data());
  wrapper->encrypt(0, keys.master(), out, out + kKeyBytes);
  return slot;
}

SharedKeys unwrap_keys(const KeySlot& slot, const Credential& credential) {
  std::optional<Cipher> wrapper = wrapper_of(slot, credential);
  Secret master(kKeyBytes);
  const Bytes wrapped = as_bytes(slot.wrapped);
  if (!wrapper ||
      !wrapper->decrypt(0, wrapped.first(kKeyBytes), master.span().data(), &wrapped[kKeyBytes])) {
    return nullptr;
  }
  return std::make_shared<Keys>(slot.algorithm, std::move(master));
}

void encode_key_slot(Encoder& out, const KeySlot& slot) {
  out.u32(slot.id).u64(slot.time).u8(raw(slot.kind)).u8(raw(slot.algorithm));
  out.u32(slot.cost.passes).u32(slot.cost.kibibytes).bytes(slot.salt).bytes(slot.wrapped);
}

KeySlot decode_key_slot(Decoder& in) {
  KeySlot slot{.id = in.u32(),
               .time = static_cast<int64_t>(in.u64()),
               .kind = KeyKind{in.u8()},
               .algorithm = Algorithm{in.u8()},
               .cost = {in.u32(), in.u32()},
               .salt = std::string(in.bytes(kSaltBytes)),
               .wrapped = std::string(in.bytes(kKeyBytes + kTagBytes))};
  in.expect(slot.kind >= KeyKind::passphrase && slot.kind <= KeyKind::recovery);
  in.expect(slot.algorithm == Algorithm::aes_gcm || slot.algorithm == Algorithm::chacha_poly);
  in.expect(slot.cost.passes >= kLeastKeyCost.passes && slot.cost.passes <= kMostKeyCost.passes);
  in.expect(slot.cost.kibibytes >= kLeastKeyCost.kibibytes &&
            slot.cost.kibibytes <= kMostKeyCost.kibibytes);
  return slot;
}

}  // namespace mendfs
