#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "codec/run/assembly.h"
#include "codec/run/kernel.h"
#include "codec/run/plan.h"
#include "codec/run/prefetch.h"

namespace mendfs {

// The executor. It runs all instructions of a plan on one tile, a short byte range of every cell,
// before the next tile, so that values between them stay in the cache and memory is passed over
// once.
class Program {
 public:
  // A run that moves this many bytes would flush the cache anyway. It writes its results past the
  // cache, which saves reading their old contents.
  static constexpr size_t kStreamingBytes = size_t{16} << 20;

  // The steps are pruned, and the wanted cells ascending.
  Program(uint32_t cell_count, std::span<const Step> steps, std::span<const Slot> wanted);

  void run(std::span<uint8_t* const> cells, size_t length, const Kernel& kernel) const;

  [[nodiscard]] size_t multiplications() const { return assembly_.multipliers.size(); }

 private:
  [[nodiscard]] bool should_stream(std::span<uint8_t* const> cells, size_t length) const;
  void run_tiles(std::span<uint8_t* const> cells, size_t begin, size_t end, const Kernel& kernel,
                 const Prefetching& variant) const;

  uint32_t cell_count_;
  std::vector<Slot> wanted_;
  Assembly assembly_;
  Prefetching caching_;
  Prefetching streaming_;
};

}  // namespace mendfs
