#pragma once

#include <cstdint>
#include <vector>

#include "codec/algebra/construction.h"
#include "codec/algebra/shard_set.h"

namespace mendfs {

// Finds few cells from which whole shards can be decoded, for the losses that a family has no
// repair for. It needs only the code's equations, so it serves every family. Thread-safe.
class ReadSearch {
 public:
  // Keeps a reference.
  explicit ReadSearch(const Construction& code);

  // Ascending cells of shards that are neither wanted nor away. None unless they are fewer than
  // plain decoding reads, and take less head time at the usual shard size. The answer is always the
  // same. Its effort is such that all losses of as many shards take about 0.25 s together.
  // It is right but for a chance of one in 2^32 for each cell, so let the solver confirm it.
  [[nodiscard]] std::vector<Slot> find(ShardSet wanted, ShardSet away) const;

  // The bytes of the matrix that each call of find() reduces. Zero if it does not even try.
  static uint64_t matrix_bytes(const Construction& code);

 private:
  const Construction& code_;
  std::vector<Slot> parity_cells_;
  std::vector<uint8_t> checks_;  // For each of those, the factors of cells that sum to zero.
};

}  // namespace mendfs
