#include "codec/run/kernels/isal.h"

#include <isa-l/erasure_code.h>

#include <algorithm>
#include <array>
#include <cstring>

#include "codec/run/field.h"

namespace mendfs {
namespace {

// Prefetching goes on between slices.
constexpr size_t kSliceBytes = 512;
// What ec_init_tables makes of one factor.
constexpr size_t kIsalTableBytes = 32;

// Without dense sources, the first row of a matrix is all ones.
size_t added_rows(const Instruction& matrix) { return matrix.dense == 0 ? 1 : 0; }

void add_tables(std::vector<uint8_t>& tables, size_t height, std::span<const uint8_t> factors) {
  const size_t start = tables.size();
  tables.resize(start + kIsalTableBytes * factors.size());
  ec_init_tables(static_cast<int>(factors.size() / height), static_cast<int>(height),
                 const_cast<uint8_t*>(factors.data()), &tables[start]);
}

void add_all(uint8_t* target, std::span<uint8_t* const> sources, size_t length) {
  using Chunk = uint64_t __attribute__((vector_size(16)));
  constexpr size_t kChunks = 8;
  size_t at = 0;
  for (; at + kChunks * sizeof(Chunk) <= length; at += kChunks * sizeof(Chunk)) {
    Chunk sums[kChunks] = {};
    for (const uint8_t* source : sources) {
#pragma GCC unroll 8
      for (size_t i = 0; i < kChunks; ++i) {
        Chunk chunk;
        std::memcpy(&chunk, source + at + i * sizeof chunk, sizeof chunk);
        sums[i] ^= chunk;
      }
    }
#pragma GCC unroll 8
    for (size_t i = 0; i < kChunks; ++i) {
      const Chunk sum = sums[i];
      std::memcpy(target + at + i * sizeof sum, &sum, sizeof sum);
    }
  }
  for (; at < length; ++at) {
    uint8_t sum = 0;
    for (const uint8_t* source : sources) sum ^= source[at];
    target[at] = sum;
  }
}

// Runs one matrix or chain on a slice, with room for its operands. Returns the place after it.
Cursor run_slice(Cursor at, size_t offset, size_t length, uint8_t** operands) {
  for (size_t i = at.instruction->upcoming; i > 0; --i, ++at.upcoming) {
#pragma GCC unroll 8
    for (size_t line = 0; line < length; line += kCacheLineBytes)
      __builtin_prefetch(*at.upcoming + offset + line);
  }
  size_t sources = 0;
  for (bool multiplies = false;;) {
    const Instruction& next = *at.instruction++;
    const size_t count = next.plain + next.mixed + next.dense;
    for (size_t i = 0; i < count + next.targets; ++i)
      operands[sources + i] = *at.operand++ + offset;
    sources += count;
    multiplies |= next.multiplies;
    if (next.targets == 0) continue;

    const size_t added = next.targets > 1 ? added_rows(next) : !multiplies;
    if (added < next.targets) {
      ec_encode_data(static_cast<int>(length), static_cast<int>(sources),
                     static_cast<int>(next.targets - added), const_cast<uint8_t*>(at.isal_table),
                     operands, operands + sources + added);
      gf::after_isal();
      at.isal_table += kIsalTableBytes * sources * (next.targets - added);
    }
    if (added > 0) add_all(operands[sources], {operands, sources}, length);
    if (!next.carries) return at;
    operands[0] = operands[sources];
    sources = 1;
    multiplies = false;
  }
}

}  // namespace

void add_isal_matrix(std::vector<uint8_t>& tables, const Instruction& matrix,
                     std::span<const uint8_t> factors) {
  const size_t added = added_rows(matrix);
  add_tables(tables, matrix.targets - added,
             factors.subspan(added * factors.size() / matrix.targets));
}

void add_isal_sum(std::vector<uint8_t>& tables, std::span<const uint8_t> factors) {
  if (std::ranges::any_of(factors, [](uint8_t factor) { return factor != 1; }))
    add_tables(tables, 1, factors);
}

void run_isal(const Pass& pass) {
  std::vector<uint8_t*> operands(pass.operand_count);
  for (Cursor at = pass.first; at.instruction != pass.end;) {
    const Cursor first = at;
    for (size_t offset = 0; offset < pass.length; offset += kSliceBytes)
      at = run_slice(first, offset, std::min(kSliceBytes, pass.length - offset), operands.data());
  }
}

}  // namespace mendfs
