#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "codec/run/plan.h"

namespace mendfs {

// What the compiler weighs, in about the instructions that AVX2 takes for one vector.
namespace cost {
constexpr int kLoad = 1;
constexpr int kAdd = 1;
constexpr int kSplit = 3;    // Of a value into nibbles, once for all its products.
constexpr int kProduct = 3;  // Of nibbles.
constexpr int kStore = 3;
}  // namespace cost

// Sorts the terms by slot, joins those of one slot, and drops those that are zero.
void normalize(std::vector<Term>& terms);

// One step of Horner's rule: sum = (sum + sources) * factor.
struct Link {
  std::vector<Slot> sources;
  uint8_t factor = 1;
};

// Normalized terms as at least one link. Terms whose factors are equal, or differ by 1, share one
// multiplication. The slot `first` leads the first link if that takes no more of them.
std::vector<Link> chain_of(std::span<const Term> terms, Slot first);

// Of that chain, and of storing its result.
int chain_cost(std::span<const Term> terms);

}  // namespace mendfs
