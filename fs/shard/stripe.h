#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "base/ids.h"
#include "codec/code.h"

namespace mendfs {

// A run of user bytes in one stripe. It stays valid when the stripe is sealed or its shards move.
struct Location {
  StripeId stripe{};
  uint32_t offset = 0;
  uint32_t length = 0;
};

// A sequential read loads whole pieces and caches them. A random one reads only its blocks.
// A background read is a sequential one that gives way to the others.
enum class Access { random, sequential, background };

// The stripe table's record of a sealed stripe.
struct Stripe {
  StripeId id{};
  CodeId code{};
  uint32_t length = 0;       // User bytes.
  uint32_t cell_bytes = 0;   // A multiple of kBlockBytes.
  uint32_t piece_bytes = 0;  // The width of a band. Zero if user bytes fill shard after shard.
  uint64_t salt = 0;         // Random, so that no shard of an interrupted sealing passes a check.
  std::vector<uint64_t> digests;  // By shard: the checksum of its header and block checksums.
  std::vector<DiskId> disks;      // By shard, all different. Zero where no disk was to be had.
  ShardSet missing = 0;           // Shards that were never written, or are known to be damaged.
};

std::string encode_stripe(const Stripe& stripe);
// Throws EIO.
Stripe decode_stripe(StripeId id, std::string_view value);

}  // namespace mendfs
