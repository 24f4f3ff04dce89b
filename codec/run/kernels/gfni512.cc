#include <immintrin.h>

#include "codec/run/kernels/fused.h"

namespace mendfs {
namespace {

struct Gfni512 {
  using Vector = __m512i;
  static constexpr size_t kUnitBytes = kZmmUnitBytes;
  // There are registers for more, but longer bursts of prefetches stall the other loads.
  static constexpr size_t unroll(size_t /*targets*/) { return 2; }

  static Vector zero() { return _mm512_setzero_si512(); }
  static Vector load(const uint8_t* from) { return _mm512_loadu_si512(from); }
  static void store(uint8_t* to, Vector value) { _mm512_storeu_si512(to, value); }
  static void stream(uint8_t* to, Vector value) {
    _mm512_stream_si512(reinterpret_cast<Vector*>(to), value);
  }
  static Vector add(Vector a, Vector b) { return _mm512_xor_si512(a, b); }
  static Vector split(Vector value) {
    asm("" : "+v"(value));  // Else GCC loads it again for each target.
    return value;
  }
  static Vector times(Vector value, const Multiplier& by) {
    Vector matrix = _mm512_set1_epi64(static_cast<int64_t>(by.bit_matrix));
    asm("" : "+v"(matrix));  // Clang 16 gives this operand a wrong address if it is in memory.
    return _mm512_gf2p8affine_epi64_epi8(value, matrix, 0);
  }
  static Vector add_times(Vector sum, Vector value, const Multiplier& by) {
    return add(sum, times(value, by));
  }
};

}  // namespace

void run_gfni512(const Pass& pass) { fused::Interpreter<Gfni512>::run(pass); }

}  // namespace mendfs
