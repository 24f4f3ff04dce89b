#pragma once

#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <random>
#include <vector>

namespace mendfs {

// The generator of a property test. Prints its seed, which MENDFS_SEED overrides.
inline std::mt19937_64 seeded_random(uint64_t seed = 1) {
  if (const char* chosen = std::getenv("MENDFS_SEED")) seed = std::strtoull(chosen, nullptr, 10);
  std::printf("MENDFS_SEED=%llu\n", static_cast<unsigned long long>(seed));
  return std::mt19937_64(seed);
}

inline std::vector<uint8_t> random_bytes(std::mt19937_64& random, size_t size) {
  std::vector<uint8_t> bytes(size);
  uint8_t* out = bytes.data();
  uint64_t word = 0;
  for (size_t i = 0; i < size; ++i, word >>= 8) {
    if (i % 8 == 0) word = random();
    out[i] = static_cast<uint8_t>(word);
  }
  return bytes;
}

}  // namespace mendfs
