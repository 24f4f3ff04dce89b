#include "codec/kernel.h"

#include <isa-l/erasure_code.h>

namespace mendfs {
namespace {

void multiply_with_isal(const Product& product) {
  ec_encode_data(static_cast<int>(product.length), static_cast<int>(product.source_count),
                 static_cast<int>(product.target_count), const_cast<uint8_t*>(product.isal_tables),
                 const_cast<uint8_t**>(product.sources), const_cast<uint8_t**>(product.targets));
}

constexpr Kernel kIsal{"isa-l", multiply_with_isal};

}  // namespace

const Kernel& isal_kernel() { return kIsal; }
const Kernel& best_kernel() { return kIsal; }

}  // namespace mendfs
