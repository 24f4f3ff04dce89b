#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "codec/run/blocks.h"
#include "codec/run/kernels/pass.h"

namespace mendfs {

// Blocks in the form that kernels run, but for addresses and prefetches.
struct Assembly {
  // Those cells are marked as streamed that no instruction reads.
  std::vector<Instruction> instructions;
  // Each a cell, or the count of cells plus the index of a scratch tile.
  std::vector<Slot> operands;
  std::vector<Multiplier> multipliers;
  std::vector<uint8_t> isal_tables;
  uint32_t scratch_count = 0;
};

// The wanted cells are ascending.
Assembly assemble(uint32_t cell_count, const Blocks& blocks, std::span<const Slot> wanted);

}  // namespace mendfs
