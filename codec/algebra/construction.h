#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "codec/run/plan.h"

namespace mendfs {

// The most cells, n * alpha, of a code that can be counted. A family checks this before it
// allocates.
constexpr int kMaxCountedCells = 65536;
// The largest alpha that a pool accepts.
constexpr int kMaxPoolAlpha = 1024;

// How one lost shard is repaired. The solver derives the arithmetic from the reads.
struct Repair {
  std::vector<Slot> reads;  // Ascending cells of other shards.
  // What helpers would send if they could combine their cells. Zero means reads.size().
  uint32_t transfer_cells = 0;
};

// A code without its coefficients. Needs no search, so it serves for counting up to
// kMaxCountedShards. A cell is numbered shard * alpha + row.
struct Layout {
  std::string spec;  // Canonical.
  int n = 0;
  int k = 0;
  int tolerates = 0;
  int alpha = 0;
  std::vector<Slot> data_cells;  // Ascending.
  std::vector<Repair> repairs;   // By shard.
  // The tolerance follows from a theorem, whatever the parameters, so it needs no verifying.
  bool proven = false;
  // The search may well end without coefficients, so this code is never suggested.
  bool doubtful = false;
};

// A whole code, as pure data. This is what a pool stores.
struct Construction {
  Layout layout;
  // 2 where symbols are in GF(2^16). Cell c of the layout is then stored as cells 2c and 2c + 1.
  int symbol_cells = 1;
  // Assigns every stored cell that holds no user bytes. Temporaries are numbered from cell_count().
  // Each step is also an equation for the solver, so sparse steps give sparse decoding.
  std::vector<Step> encode;

  [[nodiscard]] int rows() const { return layout.alpha * symbol_cells; }
  [[nodiscard]] uint32_t cell_count() const { return layout.n * rows(); }
  // The stored cells of these cells of the layout.
  [[nodiscard]] std::vector<Slot> stored(std::span<const Slot> cells) const;
  // The stored cells that hold no user bytes, ascending.
  [[nodiscard]] std::vector<Slot> parity_cells() const;
};

// Every cell of `count` shards, from shard `first` on.
std::vector<Slot> cells_of_shards(int first, int count, int rows);

// Summed over the repairs of all shards.
uint64_t total_repair_reads(const Layout& layout);

// The time that hard disks spend on reading these ascending cells, seeks included, summed over the
// disks. The unit is the time to read one shard without a seek.
constexpr uint64_t kUsualShardBytes = uint64_t{32} << 20;
double head_time(std::span<const Slot> reads, int rows, uint64_t shard_bytes = kUsualShardBytes);
// The same for plain decoding, and the mean of the repairs of all shards.
double plain_head_time(const Layout& layout, uint64_t shard_bytes = kUsualShardBytes);
double repair_head_time(const Layout& layout, uint64_t shard_bytes = kUsualShardBytes);

// The stored form. Loading checks that the construction is well formed, and throws EIO.
std::string encode_construction(const Construction& code);
Construction decode_construction(std::string_view stored);

}  // namespace mendfs
