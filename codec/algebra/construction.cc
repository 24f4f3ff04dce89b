#include "codec/algebra/construction.h"

#include <algorithm>
#include <iterator>
#include <numeric>

namespace mendfs {
namespace {

// 6 ms at 200 MB/s.
double seek_time(uint64_t shard_bytes) { return 1.2e6 / static_cast<double>(shard_bytes); }

}  // namespace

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
double head_time(std::span<const Slot> reads, int rows, uint64_t shard_bytes) {
  const double seek = seek_time(shard_bytes);
  const double row_time = 1.0 / rows;
  double time = 0;
  Slot next = 0;
  Slot helper_end = 0;
  for (const Slot cell : reads) {
    if (cell >= helper_end) {
      next = cell - cell % rows;
      helper_end = next + rows;
      time += seek;
    }
    time += std::min(seek, (cell - next) * row_time) + row_time;
    next = cell + 1;
  }
  return time;
}

double plain_head_time(const Layout& layout, uint64_t shard_bytes) {
  return static_cast<double>(layout.data_cells.size()) / layout.alpha +
         layout.k * seek_time(shard_bytes);
}

double repair_head_time(const Layout& layout, uint64_t shard_bytes) {
  double time = 0;
  for (const Repair& repair : layout.repairs)
    time += head_time(repair.reads, layout.alpha, shard_bytes);
  return time / layout.n;
}

uint64_t total_repair_reads(const Layout& layout) {
  uint64_t total = 0;
  for (const Repair& repair : layout.repairs) total += repair.reads.size();
  return total;
}

}  // namespace mendfs
