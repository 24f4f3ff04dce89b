#include "codec/run/field.h"

#include <isa-l/erasure_code.h>

#include <algorithm>

#include "base/bytes.h"
#include "base/error.h"
#include "codec/run/kernels/pass.h"

namespace mendfs::gf {
namespace {

// ISA-L's vector kernels need this many bytes.
constexpr size_t kVectorBytes = 64;
// What a call costs, in bytes of arithmetic.
constexpr uint64_t kCallWork = 256;

using IsalTables = std::array<std::array<uint8_t, 32>, 256>;

IsalTables make_isal_tables() {
  IsalTables tables{};
  for (int factor = 0; factor < 256; ++factor) {
    auto byte = static_cast<uint8_t>(factor);
    ec_init_tables(1, 1, &byte, tables[factor].data());
  }
  return tables;
}

ProductTable make_products() {
  ProductTable table{};
  for (int a = 0; a < 256; ++a) {
    for (int b = 0; b < 256; ++b) table[a][b] = gf_mul(a, b);
  }
  return table;
}

}  // namespace

const ProductTable& products() {
  static const ProductTable table = make_products();
  return table;
}

uint8_t inverse(uint8_t nonzero) {
  require(nonzero != 0);
  return gf_inv(nonzero);
}

uint8_t cauchy(int k, int parity, int data) {
  require(data >= 0 && data < k && parity >= 0 && k + parity < 256);
  const auto gap = [k](int row, int column) { return static_cast<uint8_t>((k + row) ^ column); };
  return div(mul(gap(0, data), gap(parity, 0)), mul(gap(parity, data), gap(0, 0)));
}

void add_scaled(std::span<uint8_t> to, std::span<const uint8_t> from, uint8_t factor) {
  require(to.size() == from.size());
  if (to.size() < kVectorBytes) {
    const auto& times = products()[factor];
    for (size_t i = 0; i < to.size(); ++i) to[i] ^= times[from[i]];
    return;
  }
  static IsalTables tables = make_isal_tables();
  uint8_t* target = to.data();
  ec_encode_data_update(static_cast<int>(to.size()), 1, 1, 0, tables[factor].data(),
                        const_cast<uint8_t*>(from.data()), &target);
  after_isal();
}

void after_isal() {
#ifdef MENDFS_X86_KERNELS
  if (__builtin_cpu_supports("avx2")) zero_upper_halves();
#endif
}

Basis::Basis(size_t width)
    : width_(width),
      stride_(round_up(width, kVectorBytes)),
      rows_(width * stride_),
      scratch_(stride_) {}

bool Basis::add(std::span<const uint8_t> vector) {
  require(vector.size() == width_);
  std::ranges::copy(vector, scratch_.begin());
  work_ += kCallWork + 16 * width_;
  for (size_t column = 0; column < width_; ++column) {
    if (scratch_[column] == 0) continue;
    const size_t start = round_down(column, kVectorBytes);
    const std::span<uint8_t> rest = std::span(scratch_).subspan(start);
    const std::span<uint8_t> row(&rows_[column * stride_ + start], rest.size());
    work_ += kCallWork + rest.size();
    if (row[column - start] == 0) {
      add_scaled(row, rest, inverse(scratch_[column]));
      ++rank_;
      return true;
    }
    add_scaled(rest, row, scratch_[column]);
  }
  return false;
}

}  // namespace mendfs::gf
