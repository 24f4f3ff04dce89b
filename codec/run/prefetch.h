#pragma once

#include <cstdint>
#include <vector>

#include "codec/run/assembly.h"

namespace mendfs {

// A plan walks more cells at once than the processor's own prefetcher follows. So instructions
// fetch cells for later ones, at an even pace, which keeps the memory busy during the arithmetic.
struct Prefetching {
  // Streamed cells are not fetched. Without `streaming`, none is streamed.
  Prefetching(const Assembly& assembly, uint32_t cell_count, bool streaming);

  std::vector<Instruction> instructions;  // With their counts of upcoming cells.
  std::vector<Slot> upcoming;
  size_t next_tile_from = 0;  // The last cells are fetched for the next tile.
};

}  // namespace mendfs
