#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "codec/kernel.h"
#include "codec/plan.h"

namespace mendfs {

// The executor. It runs all blocks of a plan on one tile, a short byte range of every cell, before
// the next tile, so that values between blocks stay in the cache and memory is passed over once.
class Program {
 public:
  // The steps are pruned.
  Program(uint32_t cell_count, std::span<const Step> steps, std::span<const Slot> wanted);

  void run(std::span<uint8_t* const> cells, size_t length, const Kernel& kernel) const;

 private:
  struct Operation {
    size_t source_count;
    size_t target_count;
    std::vector<uint8_t> factors;
    std::vector<uint8_t> isal_tables;
  };

  uint32_t cell_count_;
  size_t scratch_count_ = 0;
  std::vector<Operation> operations_;
  // The sources, then the targets, of each operation in turn: a cell, or cell_count_ plus the index
  // of a scratch tile.
  std::vector<Slot> operands_;
};

}  // namespace mendfs
