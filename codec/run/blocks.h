#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "codec/run/plan.h"

namespace mendfs {

// Values that are computed together. One target is a sum of any terms. Up to kMaxTargets make a
// matrix, without zeros, whose first row has the most ones.
struct Block {
  std::vector<Slot> sources;
  std::vector<Slot> targets;
  std::vector<uint8_t> factors;  // One row of sources.size() for each target.
};

struct Blocks {
  std::vector<Block> blocks;  // In no order, and perhaps with some that nothing needs.
  size_t slot_count;
};

// Rewrites pruned steps as cheaper blocks with the same results. A value with one use is folded
// into that use, and terms that several steps have in common become a matrix, where either pays.
Blocks form_blocks(uint32_t cell_count, std::span<const Step> steps, std::span<const Slot> wanted);

}  // namespace mendfs
