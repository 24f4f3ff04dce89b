#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "codec/run/kernels/pass.h"

// The kernel for any processor and any length. Each call of ISA-L is a pass over memory, so it
// takes all links up to a store as one product. What needs no multiplying is added in a plain loop.
namespace mendfs {

// Append what run_isal() takes for a matrix, whose factors are given row by row, and for the links
// up to a store. Those have a factor for each source, and before them one for a carried value.
void add_isal_matrix(std::vector<uint8_t>& tables, const Instruction& matrix,
                     std::span<const uint8_t> factors);
void add_isal_sum(std::vector<uint8_t>& tables, std::span<const uint8_t> factors);

void run_isal(const Pass& pass);

}  // namespace mendfs
