#include "codec/run/prefetch.h"

#include <algorithm>
#include <utility>

#include "codec/run/sum.h"

namespace mendfs {
namespace {

// More than they cost in instructions, since most go to the second cache.
constexpr int kLoadTime = 6;
constexpr int kStoreTime = 9;

// A matrix or a whole chain, with the totals of the program up to its end.
struct Stage {
  Instruction* first;
  uint64_t time;
  size_t touched_cells;
};

}  // namespace

Prefetching::Prefetching(const Assembly& assembly, uint32_t cell_count, bool streaming)
    : instructions(assembly.instructions) {
  std::vector<bool> seen(cell_count);
  std::vector<Stage> stages;
  auto operand = assembly.operands.begin();
  uint64_t time = 0;
  bool carried = false;
  for (Instruction& instruction : instructions) {
    if (!streaming) instruction.streamed = 0;
    const size_t sources = instruction.plain + instruction.mixed + instruction.dense;
    for (size_t i = 0; i < sources + instruction.targets; ++i, ++operand) {
      if (*operand >= cell_count || seen[*operand]) continue;
      seen[*operand] = true;
      if (i < sources || (instruction.streamed >> (i - sources) & 1) == 0)
        upcoming.push_back(*operand);
    }
    const uint64_t multiplied = instruction.mixed + instruction.dense + instruction.multiplies;
    time += kLoadTime * sources + kStoreTime * instruction.targets +
            multiplied * (cost::kSplit + std::max<int>(instruction.targets, 1) * cost::kProduct);
    Instruction* first = &instruction;
    if (std::exchange(carried, instruction.carries)) {
      first = stages.back().first;
      stages.pop_back();
    }
    stages.push_back({first, time, upcoming.size()});
  }

  // The least lead with which every cell is fetched before the stage that first touches it.
  size_t lead = 0;
  size_t fetched = 0;
  for (const Stage& stage : stages) {
    lead = std::max(lead, stage.touched_cells - std::min(stage.touched_cells, fetched));
    stage.first->upcoming = upcoming.size() * stage.time / time - fetched;
    fetched += stage.first->upcoming;
  }
  std::ranges::rotate(upcoming, upcoming.begin() + static_cast<ptrdiff_t>(lead));
  next_tile_from = upcoming.size() - lead;
}

}  // namespace mendfs
