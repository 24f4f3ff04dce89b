#pragma once

#include <cstddef>
#include <cstdint>

namespace mendfs {

// One block of a plan on one tile: targets = factors * sources.
struct Product {
  size_t source_count;
  size_t target_count;
  uint8_t* const* sources;
  uint8_t* const* targets;
  const uint8_t* factors;      // One row for each target.
  const uint8_t* isal_tables;  // The same, as ec_init_tables expands them.
  size_t length;
};

struct Kernel {
  const char* name;
  void (*multiply)(const Product& product);
};

const Kernel& isal_kernel();
const Kernel& best_kernel();

}  // namespace mendfs
