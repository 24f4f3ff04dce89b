#pragma once

#include <immintrin.h>

#include "codec/run/kernels/pass.h"

namespace mendfs {

// What the kernels on 256-bit registers share. `Self` gives each file its own instance, compiled
// for its own instruction set.
template <typename Self>
struct Ymm {
  using Vector = __m256i;
  static constexpr size_t kUnitBytes = kYmmUnitBytes;
  // As many as 16 registers allow.
  static constexpr size_t unroll(size_t targets) { return targets <= 2 ? 4 : 2; }

  static Vector zero() { return _mm256_setzero_si256(); }
  static Vector load(const uint8_t* from) {
    return _mm256_loadu_si256(reinterpret_cast<const Vector*>(from));
  }
  static void store(uint8_t* to, Vector value) {
    _mm256_storeu_si256(reinterpret_cast<Vector*>(to), value);
  }
  static void stream(uint8_t* to, Vector value) {
    _mm256_stream_si256(reinterpret_cast<Vector*>(to), value);
  }
  static Vector add(Vector a, Vector b) { return _mm256_xor_si256(a, b); }
};

}  // namespace mendfs
