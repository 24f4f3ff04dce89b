#include "codec/run/program.h"

#include <algorithm>

#include "base/bytes.h"
#include "base/error.h"
#include "codec/run/blocks.h"

namespace mendfs {
namespace {

// A page of each cell. Shorter tiles read memory more slowly, and longer ones overflow the cache.
constexpr size_t kTileBytes = 4096;
// The odd lines keep scratch tiles from falling into the same cache sets.
constexpr size_t kScratchPitch = kTileBytes + 5 * kCacheLineBytes;

uint8_t* scratch_memory(size_t size) {
  thread_local std::vector<uint8_t> memory;
  if (memory.size() < size + kCacheLineBytes) memory.resize(size + kCacheLineBytes);
  return memory.data() + (-reinterpret_cast<uintptr_t>(memory.data()) % kCacheLineBytes);
}

}  // namespace

Program::Program(uint32_t cell_count, std::span<const Step> steps, std::span<const Slot> wanted)
    : cell_count_(cell_count),
      wanted_(wanted.begin(), wanted.end()),
      assembly_(assemble(cell_count, form_blocks(cell_count, steps, wanted), wanted)),
      caching_(assembly_, cell_count, false),
      streaming_(assembly_, cell_count, true) {}

bool Program::should_stream(std::span<uint8_t* const> cells, size_t length) const {
  return uint64_t{caching_.upcoming.size()} * length >= kStreamingBytes &&
         std::ranges::all_of(wanted_, [&](Slot cell) {
           return reinterpret_cast<uintptr_t>(cells[cell]) % kCacheLineBytes == 0;
         });
}

void Program::run(std::span<uint8_t* const> cells, size_t length, const Kernel& kernel) const {
  require(cells.size() >= cell_count_);
  const size_t whole = round_down(length, kernel.unit_bytes);
  const bool stream = kernel.fence != nullptr && should_stream(cells, whole);
  if (whole > 0) run_tiles(cells, 0, whole, kernel, stream ? streaming_ : caching_);
  if (stream) kernel.fence();
  if (whole < length) run_tiles(cells, whole, length, isal_kernel(), caching_);
}

void Program::run_tiles(std::span<uint8_t* const> cells, size_t begin, size_t end,
                        const Kernel& kernel, const Prefetching& variant) const {
  uint8_t* const scratch = scratch_memory(assembly_.scratch_count * kScratchPitch);
  std::vector<uint8_t*> operands(assembly_.operands.size());
  std::vector<uint8_t*> upcoming(variant.upcoming.size());
  Pass pass{.first = {.instruction = variant.instructions.data(),
                      .operand = operands.data(),
                      .multiplier = assembly_.multipliers.data(),
                      .isal_table = assembly_.isal_tables.data(),
                      .upcoming = upcoming.data()},
            .end = variant.instructions.data() + variant.instructions.size(),
            .operand_count = operands.size()};
  for (size_t offset = begin; offset < end; offset += pass.length) {
    for (size_t i = 0; i < operands.size(); ++i) {
      const Slot operand = assembly_.operands[i];
      operands[i] = operand < cell_count_ ? cells[operand] + offset
                                          : scratch + (operand - cell_count_) * kScratchPitch;
    }
    pass.length = std::min(kTileBytes, end - offset);
    const size_t next_offset = std::min(offset + kTileBytes, end - pass.length);
    for (size_t i = 0; i < upcoming.size(); ++i) {
      upcoming[i] =
          cells[variant.upcoming[i]] + (i < variant.next_tile_from ? offset : next_offset);
    }
    kernel.run(pass);
  }
}

}  // namespace mendfs
