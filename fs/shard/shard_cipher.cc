#include "fs/shard/shard_cipher.h"

#include <array>

#include "base/wire.h"

namespace mendfs {
namespace {

constexpr size_t kHeaderFieldBytes = 68;
constexpr size_t kHiddenBytes = sizeof(ShardHeader::length);
constexpr uint64_t kHeaderNumber = UINT64_MAX;

// The length would give away the size of a file that has a stripe to itself.
std::string open_fields(ShardHeader header, uint64_t digest) {
  header.length = 0;
  return Encoder(encode_shard_header(header).substr(0, kHeaderFieldBytes)).u64(digest).take();
}

}  // namespace

uint64_t keyed_digest(const Keys& keys, const ShardHeader& header, std::span<const Bytes> body) {
  // Secret, so that nobody can choose two contents with the same sums.
  const uint64_t seed =
      Decoder(keys.mac(KeyUse::shard_digest, encode_shard_header(header)), "seed").u64();
  uint64_t sum = seed;
  for (const Bytes part : body) {
    for (size_t at = 0; at < part.size(); at += kBlockBytes) {
      sum = checksum(part.subspan(at, kBlockBytes), sum);
    }
  }
  const std::string all = Encoder(encode_shard_header(header)).u64(sum).take();
  return Decoder(keys.mac(KeyUse::shard_digest, all), "digest").u64();
}

Cipher shard_cipher(const Keys& keys, const ShardHeader& header, uint64_t digest) {
  return keys.cipher(KeyUse::shard, open_fields(header, digest));
}

std::string seal_shard_header(const Keys& keys, const ShardHeader& header, uint64_t digest) {
  std::array<uint8_t, kHiddenBytes + kTagBytes> hidden{};
  shard_cipher(keys, header, digest)
      .encrypt(kHeaderNumber, as_bytes(Encoder().u32(header.length).take()), hidden.data(),
               &hidden[kHiddenBytes]);
  std::string bytes = open_fields(header, digest).append(as_text(hidden));
  bytes.resize(kShardHeaderBytes - sizeof(uint64_t));
  return with_checksum(std::move(bytes));
}

FoundShard unseal_shard_header(const Keys& keys, std::string_view bytes) {
  FoundShard found{decode_shard_header(bytes)};
  Decoder in(bytes.substr(kHeaderFieldBytes), "shard header");
  found.digest = in.u64();
  const Bytes hidden = as_bytes(in.bytes(kHiddenBytes + kTagBytes));
  std::array<uint8_t, kHiddenBytes> length{};
  in.expect(shard_cipher(keys, found.header, found.digest)
                .decrypt(kHeaderNumber, hidden.first(kHiddenBytes), length.data(),
                         &hidden[kHiddenBytes]));
  found.header.length = Decoder(as_text(length), "shard header").u32();
  return found;
}

}  // namespace mendfs
