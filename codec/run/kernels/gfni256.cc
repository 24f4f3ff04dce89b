#include "codec/run/kernels/fused.h"
#include "codec/run/kernels/ymm.h"

namespace mendfs {
namespace {

struct Gfni256 : Ymm<Gfni256> {
  static Vector split(Vector value) {
    asm("" : "+x"(value));  // Else GCC loads it again for each target.
    return value;
  }
  static Vector times(Vector value, const Multiplier& by) {
    Vector matrix = _mm256_set1_epi64x(static_cast<int64_t>(by.bit_matrix));
    asm("" : "+v"(matrix));  // Clang 16 gives this operand a wrong address if it is in memory.
    return _mm256_gf2p8affine_epi64_epi8(value, matrix, 0);
  }
  static Vector add_times(Vector sum, Vector value, const Multiplier& by) {
    return add(sum, times(value, by));
  }
};

}  // namespace

void run_gfni256(const Pass& pass) { fused::Interpreter<Gfni256>::run(pass); }

}  // namespace mendfs
