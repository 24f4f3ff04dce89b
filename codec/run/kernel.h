#pragma once

#include <cstddef>
#include <span>
#include <vector>

#include "codec/run/kernels/pass.h"

namespace mendfs {

struct Kernel {
  const char* name;
  void (*run)(const Pass& pass);
  size_t unit_bytes;  // It takes only multiples of this length. ISA-L does the rest.
  // Ends a run in which targets were streamed. Null if the kernel cannot stream.
  void (*fence)();
};

const Kernel& isal_kernel();

// Whether the kernel gives ISA-L's bytes for every kind of instruction.
bool agrees_with_isal(const Kernel& kernel);

// The fused kernels that this processor can run, fastest first.
std::vector<const Kernel*> hardware_kernels();
// Those of them that agree with ISA-L, which is checked on the first call, then ISA-L itself.
std::span<const Kernel* const> usable_kernels();
inline const Kernel& best_kernel() { return *usable_kernels().front(); }

}  // namespace mendfs
