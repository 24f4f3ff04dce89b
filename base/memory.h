#pragma once

#include <cstdint>
#include <string>

#include "base/bytes.h"

namespace mendfs {

// The memory that a pool may take, and how its parts share that.
struct MemoryLimit {
  static constexpr uint64_t kLeastBytes = 128 * kMiB;
  static constexpr uint64_t kUsualBytes = kGiB;
  uint64_t bytes = kUsualBytes;

  // For open stripes, reading ahead and jobs together.
  [[nodiscard]] uint64_t buffers() const;
  // For any other part, given what it gets of kUsualBytes.
  [[nodiscard]] uint64_t part(uint64_t usual) const;

  // The usual, but at most a quarter of the machine's memory, and half of what any cgroup of this
  // process allows. Reads /proc and /sys below `root`.
  static MemoryLimit of_this_process(const std::string& root = "");
};

}  // namespace mendfs
