#ifdef __aarch64__
#include <arm_neon.h>
#else
#include <immintrin.h>
#endif

#include "codec/run/kernels/fused.h"

namespace mendfs {
namespace {

// NEON or SSSE3, which differ only in their registers and in how they look up a table.
struct Vector128 {
  using Vector = uint8_t __attribute__((vector_size(16)));
  struct Nibbles {
    Vector low;
    Vector high;
  };
  static constexpr size_t kUnitBytes = kVector128UnitBytes;

#ifdef __aarch64__
  static constexpr size_t unroll(size_t /*targets*/) { return 4; }
  static Vector look_up(const uint8_t* table, Vector nibbles) {
    return vqtbl1q_u8(load(table), nibbles);
  }
#else
  static constexpr size_t unroll(size_t targets) { return targets <= 2 ? 4 : 2; }
  static Vector look_up(const uint8_t* table, Vector nibbles) {
    return Vector(_mm_shuffle_epi8(__m128i(load(table)), __m128i(nibbles)));
  }
#endif

  static Vector zero() { return Vector{}; }
  static Vector load(const uint8_t* from) {
    Vector value;
    __builtin_memcpy(&value, from, sizeof value);
    return value;
  }
  static void store(uint8_t* to, Vector value) { __builtin_memcpy(to, &value, sizeof value); }
  // A matrix stores less than a cache line at a time, which does not pay past the cache.
  static void stream(uint8_t* to, Vector value) { store(to, value); }
  static Vector add(Vector a, Vector b) { return a ^ b; }
  static Nibbles split(Vector value) { return {value & 0x0f, value >> 4}; }
  static Vector times(const Nibbles& value, const Multiplier& by) {
    return look_up(by.low_nibbles, value.low) ^ look_up(by.high_nibbles, value.high);
  }
  static Vector add_times(Vector sum, const Nibbles& value, const Multiplier& by) {
    return sum ^ times(value, by);
  }
};

}  // namespace

void run_vector128(const Pass& pass) { fused::Interpreter<Vector128>::run(pass); }

}  // namespace mendfs
