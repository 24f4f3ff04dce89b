#pragma once

#include <optional>
#include <span>
#include <string>
#include <string_view>

#include "fs/crypt/keys.h"
#include "fs/shard/shard_file.h"

// What differs in the shard files of an encrypted pool. See docs/format/encryption.md.

namespace mendfs {

// A keyed sum of the shard's plain bytes. Its key depends on that, so a shard that is written again
// repeats either all of its bytes or none of its nonces.
uint64_t keyed_digest(const Keys& keys, const ShardHeader& header, std::span<const Bytes> body);

// A block's number is its index in the body.
Cipher shard_cipher(const Keys& keys, const ShardHeader& header, uint64_t digest);

std::string seal_shard_header(const Keys& keys, const ShardHeader& header, uint64_t digest);

struct FoundShard {
  ShardHeader header;
  uint64_t digest = 0;
};
// Throws EIO unless it is authentic.
FoundShard unseal_shard_header(const Keys& keys, std::string_view bytes);

}  // namespace mendfs
