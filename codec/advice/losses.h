#pragma once

#include <cstdint>
#include <vector>

#include "codec/algebra/construction.h"

namespace mendfs {

// What a rebuild costs with more than one disk down: means over the places of those disks in a
// stripe, as shares of what plain decoding takes.
struct LossCosts {
  int lost = 0;  // Shards that are rebuilt together.
  int away = 0;  // Helpers that are not read.
  double bytes = 1;
  double head_time = 1;
};

// For one lost shard beside one that is away, and for 2 to `most` lost ones, as far as the code
// tolerates that. Estimated from a sample of the losses, to within a few percent. Empty for a code
// that pools refuse.
std::vector<LossCosts> costs_of_losses(const Layout& layout, int most, uint64_t shard_bytes);

}  // namespace mendfs
