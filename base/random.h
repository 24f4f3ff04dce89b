#pragma once

#include <cstdint>

namespace mendfs {

// For ids and salts, and never for secrets. From the system's source. Thread-safe.
uint64_t random_u64();

// From now on those follow the seed instead, so that a simulation can be replayed.
void seed_random(uint64_t seed);

}  // namespace mendfs
