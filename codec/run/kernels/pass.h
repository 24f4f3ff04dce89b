#pragma once

#include <cstddef>
#include <cstdint>

// Files compiled for other instruction sets include this. It must define no function, which the
// linker might then pick for the whole program.
namespace mendfs {

constexpr size_t kCacheLineBytes = 64;
// As many as keep their sums in 16 vector registers.
constexpr size_t kMaxTargets = 4;

// Multiplication by one field element, in the forms that vector instructions take.
struct Multiplier {
  uint64_t bit_matrix;       // For GF2P8AFFINEQB: byte 7 - i gives bit i of the product.
  uint8_t low_nibbles[16];   // The products with 0x00 to 0x0f.
  uint8_t high_nibbles[16];  // The products with 0x00 to 0xf0.
};

// With two or more targets, a matrix: each source is loaded once, for all targets. Its operands are
// the three kinds of sources in this order, and then the targets.
//
// Otherwise a link of a chain, which has one accumulator. It adds its plain sources to that, may
// multiply it, and may store it.
struct Instruction {
  uint32_t plain = 0;  // Sources that are added as they are.
  uint32_t mixed = 0;  // Those that are so added to the first target, and multiplied for the rest.
  uint32_t dense = 0;  // Those that are multiplied for every target.
  uint32_t upcoming = 0;  // Cells to fetch into the cache meanwhile. Of a chain, in its first link.
  uint8_t targets = 0;
  uint8_t streamed = 0;  // A bit for each target that is written past the cache, in whole lines.
  bool multiplies = false;
  bool carries = false;  // The next link goes on with this accumulator, and not with zero.
};

// A place in a program. Each instruction takes its share from the front of the other arrays.
struct Cursor {
  const Instruction* instruction;
  uint8_t* const* operand;
  const Multiplier* multiplier;  // For a matrix, by source and then by target.
  const uint8_t* isal_table;
  uint8_t* const* upcoming;
};

// A program on one tile: a short byte range of each operand.
struct Pass {
  Cursor first;
  const Instruction* end;
  size_t operand_count;
  size_t length;
};

// The fused kernels take multiples of these.
constexpr size_t kVector128UnitBytes = 128;
constexpr size_t kYmmUnitBytes = 256;
constexpr size_t kZmmUnitBytes = 128;

void run_gfni512(const Pass& pass);
void run_gfni256(const Pass& pass);
void run_avx2(const Pass& pass);
void run_vector128(const Pass& pass);  // NEON or SSSE3.
void zero_upper_halves();              // Needs AVX2.

}  // namespace mendfs
