#pragma once

#include <cstdint>
#include <vector>

#include "codec/code.h"

namespace mendfs {

// Balanced download: which of a stripe's n disks, taken in ascending order of id, gets each shard.
// Successive values of `turn` spread parity and repair reads evenly over the disks. The result is a
// permutation of 0..n-1, indexed by shard. Stripes record their placement, so this is not format.
std::vector<int> balanced_positions(const Code& code, uint64_t turn);

// The number of turns after which the positions repeat.
uint64_t balance_cycle(const Code& code);

}  // namespace mendfs
