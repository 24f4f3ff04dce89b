#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include <vector>

namespace mendfs {

// Names a value in a plan. A stripe's cells come first, as shard * rows + row, then temporaries.
using Slot = uint32_t;

struct Term {
  Slot slot;
  uint8_t factor;  // In GF(2^8) with the polynomial 0x11D.
};

// target = the sum of the terms, bytewise. A slot is assigned once, before any use.
struct Step {
  Slot target;
  std::vector<Term> terms;
};

// Drops the steps that no wanted cell depends on, and numbers the remaining temporaries in order.
std::vector<Step> prune(uint32_t cell_count, std::vector<Step> steps, std::span<const Slot> wanted);

struct Kernel;  // codec/run/kernel.h
class Program;  // codec/run/program.h

// Which cells to read, and the arithmetic that yields the wanted cells. Immutable and thread-safe.
class Plan {
 public:
  // Drops the steps that no wanted cell depends on. The reads are the cells that the remaining
  // steps use and do not assign.
  Plan(uint32_t cell_count, std::vector<Step> steps, std::vector<Slot> wanted);

  // Both ascending, and disjoint.
  [[nodiscard]] const std::vector<Slot>& reads() const { return reads_; }
  [[nodiscard]] const std::vector<Slot>& writes() const { return writes_; }
  [[nodiscard]] const std::vector<Step>& steps() const { return steps_; }
  // Of a byte by a factor, for each byte of a cell, as the fused kernels run the plan.
  [[nodiscard]] size_t multiplications() const;

  // `cells` has one pointer per cell of the stripe. Those of reads() and writes() point to `length`
  // bytes, the same byte range of each cell. The others are not touched, and may be null.
  void run(std::span<uint8_t* const> cells, size_t length) const;
  // The same on a given kernel, for tests and benchmarks.
  void run(std::span<uint8_t* const> cells, size_t length, const Kernel& kernel) const;

 private:
  std::vector<Step> steps_;
  std::vector<Slot> reads_;
  std::vector<Slot> writes_;
  std::shared_ptr<const Program> program_;
};

}  // namespace mendfs
