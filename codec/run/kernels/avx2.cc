#include "codec/run/kernels/fused.h"
#include "codec/run/kernels/ymm.h"

namespace mendfs {
namespace {

struct Avx2 : Ymm<Avx2> {
  struct Nibbles {
    Vector low;
    Vector high;
  };

  static Nibbles split(Vector value) {
    const Vector mask = _mm256_set1_epi8(0x0f);
    return {_mm256_and_si256(value, mask), _mm256_and_si256(_mm256_srli_epi64(value, 4), mask)};
  }
  static Vector look_up(const uint8_t* table, Vector nibbles) {
    const __m128i half = _mm_loadu_si128(reinterpret_cast<const __m128i*>(table));
    return _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(half), nibbles);
  }
  static Vector times(const Nibbles& value, const Multiplier& by) {
    return add(look_up(by.low_nibbles, value.low), look_up(by.high_nibbles, value.high));
  }
  static Vector add_times(Vector sum, const Nibbles& value, const Multiplier& by) {
    sum = add(sum, look_up(by.low_nibbles, value.low));
    asm("" : "+x"(sum));  // Another order of the additions needs a register more than there are.
    sum = add(sum, look_up(by.high_nibbles, value.high));
    asm("" : "+x"(sum));
    return sum;
  }
};

}  // namespace

void run_avx2(const Pass& pass) { fused::Interpreter<Avx2>::run(pass); }

void zero_upper_halves() { _mm256_zeroupper(); }

}  // namespace mendfs
