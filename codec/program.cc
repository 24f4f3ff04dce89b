#include "codec/program.h"

#include <isa-l/erasure_code.h>

#include <algorithm>
#include <cstring>
#include <numeric>

#include "base/bytes.h"
#include "base/error.h"
#include "codec/blocks.h"

namespace mendfs {
namespace {

constexpr size_t kTileBytes = 4096;
constexpr size_t kCacheLineBytes = 64;

uint8_t* scratch_memory(size_t size) {
  thread_local std::vector<uint8_t> memory;
  if (memory.size() < size + kCacheLineBytes) memory.resize(size + kCacheLineBytes);
  return memory.data() + (-reinterpret_cast<uintptr_t>(memory.data()) % kCacheLineBytes);
}

}  // namespace

Program::Program(uint32_t cell_count, std::span<const Step> steps, std::span<const Slot> wanted)
    : cell_count_(cell_count) {
  std::vector<Block> blocks = form_blocks(cell_count, steps, wanted);
  std::vector<size_t> uses_left(cell_count + steps.size());
  for (const Block& block : blocks) {
    for (const Slot source : block.sources) ++uses_left[source];
  }

  std::vector<Slot> home(uses_left.size());
  std::iota(home.begin(), home.end(), 0);
  std::vector<Slot> vacant;
  for (Block& block : blocks) {
    for (const Slot target : block.targets) {
      if (std::ranges::binary_search(wanted, target)) continue;
      if (vacant.empty()) vacant.push_back(cell_count + scratch_count_++);
      home[target] = vacant.back();
      vacant.pop_back();
    }
    for (const Slot source : block.sources) {
      operands_.push_back(home[source]);
      if (--uses_left[source] == 0 && home[source] >= cell_count) vacant.push_back(home[source]);
    }
    for (const Slot target : block.targets) operands_.push_back(home[target]);

    std::vector<uint8_t> tables(32 * block.factors.size());
    ec_init_tables(static_cast<int>(block.sources.size()), static_cast<int>(block.targets.size()),
                   block.factors.data(), tables.data());
    operations_.push_back(
        {block.sources.size(), block.targets.size(), std::move(block.factors), std::move(tables)});
  }
}

void Program::run(std::span<uint8_t* const> cells, size_t length, const Kernel& kernel) const {
  require(cells.size() >= cell_count_);
  const size_t pitch = kTileBytes + kCacheLineBytes;
  uint8_t* const scratch = scratch_memory(scratch_count_ * pitch);
  std::vector<uint8_t*> pointers(operands_.size());
  for (size_t offset = 0; offset < length; offset += kTileBytes) {
    for (size_t i = 0; i < operands_.size(); ++i) {
      const Slot operand = operands_[i];
      pointers[i] = operand < cell_count_ ? cells[operand] + offset
                                          : scratch + (operand - cell_count_) * pitch;
    }
    const size_t tile = std::min(kTileBytes, length - offset);
    uint8_t* const* sources = pointers.data();
    for (const Operation& operation : operations_) {
      uint8_t* const* targets = sources + operation.source_count;
      if (operation.source_count == 0) {
        for (size_t i = 0; i < operation.target_count; ++i) std::memset(targets[i], 0, tile);
      } else {
        kernel.multiply({operation.source_count, operation.target_count, sources, targets,
                         operation.factors.data(), operation.isal_tables.data(), tile});
      }
      sources = targets + operation.target_count;
    }
  }
}

}  // namespace mendfs
