#include "base/random.h"

#include <optional>
#include <random>

#include "base/mutex.h"

namespace mendfs {
namespace {

Mutex seeded_mutex;
std::optional<std::mt19937_64> seeded GUARDED_BY(seeded_mutex);

}  // namespace

uint64_t random_u64() {
  if (const MutexLock lock(seeded_mutex); seeded) return (*seeded)();
  std::random_device source;
  return std::uniform_int_distribution<uint64_t>()(source);
}

void seed_random(uint64_t seed) {
  const MutexLock lock(seeded_mutex);
  seeded.emplace(seed);
}

}  // namespace mendfs
