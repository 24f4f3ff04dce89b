#include "codec/algebra/construction.h"

#include <algorithm>
#include <iterator>
#include <numeric>

namespace mendfs {

std::vector<Slot> Construction::stored(std::span<const Slot> cells) const {
  std::vector<Slot> result;
  result.reserve(cells.size() * symbol_cells);
  for (const Slot cell : cells) {
    for (int half = 0; half < symbol_cells; ++half) result.push_back(cell * symbol_cells + half);
  }
  return result;
}

std::vector<Slot> Construction::parity_cells() const {
  std::vector<Slot> parity;
  std::ranges::set_difference(cells_of_shards(0, layout.n, layout.alpha), layout.data_cells,
                              std::back_inserter(parity));
  return stored(parity);
}

std::vector<Slot> cells_of_shards(int first, int count, int rows) {
  std::vector<Slot> cells(static_cast<size_t>(count) * rows);
  std::iota(cells.begin(), cells.end(), first * rows);
  return cells;
}

// A helper seeks to the checksums before its first row, and passes over a gap if that is quicker.
double repair_head_time(const Layout& layout) {
  constexpr double kSeek = 1.2 / 33.5;  // 6 ms at 200 MB/s, over 32 MiB.
  const double row_time = 1.0 / layout.alpha;
  double time = 0;
  for (const Repair& repair : layout.repairs) {
    Slot helper = UINT32_MAX;
    Slot next = 0;
    for (const Slot cell : repair.reads) {
      if (cell / layout.alpha != helper) {
        helper = cell / layout.alpha;
        next = helper * layout.alpha;
        time += kSeek;
      }
      time += std::min(kSeek, (cell - next) * row_time) + row_time;
      next = cell + 1;
    }
  }
  return time / layout.n;
}

uint64_t total_repair_reads(const Layout& layout) {
  uint64_t total = 0;
  for (const Repair& repair : layout.repairs) total += repair.reads.size();
  return total;
}

}  // namespace mendfs
