#include "codec/run/kernel.h"

#include <algorithm>
#include <cstdint>

#include "base/log.h"
#include "codec/run/kernels/isal.h"
#include "codec/run/program.h"

namespace mendfs {
namespace {

constexpr Kernel kIsal{"isa-l", run_isal, 1, nullptr};

constexpr Slot kProbeSources = 128;

// Matrices of each height with each kind of source, and a chain that multiplies by many factors.
// Each has cells of its own as sources, so that they stay apart.
std::vector<Step> probe_steps() {
  std::vector<Step> steps;
  Slot target = kMaxTargets * kProbeSources;
  for (size_t height = 1; height <= kMaxTargets; ++height) {
    for (size_t row = 0; row < height; ++row) {
      Step& step = steps.emplace_back(Step{target++, {}});
      for (Slot i = 0; i < kProbeSources; ++i) {
        const bool is_one = i < 2 || (i < 4 && row == 0);
        step.terms.push_back({static_cast<Slot>((height - 1) * kProbeSources + i),
                              static_cast<uint8_t>(is_one ? 1 : 1 + (2 * i + 65 * row) % 255)});
      }
    }
  }
  return steps;
}

std::vector<const Kernel*> checked_kernels() {
  std::vector<const Kernel*> kernels;
  for (const Kernel* kernel : hardware_kernels()) {
    if (agrees_with_isal(*kernel)) {
      kernels.push_back(kernel);
    } else {
      log_warning("the {} kernel computes wrong bytes here, and is not used", kernel->name);
    }
  }
  kernels.push_back(&kIsal);
  return kernels;
}

}  // namespace

const Kernel& isal_kernel() { return kIsal; }

std::vector<const Kernel*> hardware_kernels() {
  std::vector<const Kernel*> kernels;
#ifdef MENDFS_X86_KERNELS
  constexpr auto fence = [] { __builtin_ia32_sfence(); };
  static constexpr Kernel kGfni512{"gfni-512", run_gfni512, kZmmUnitBytes, fence};
  static constexpr Kernel kGfni256{"gfni-256", run_gfni256, kYmmUnitBytes, fence};
  static constexpr Kernel kAvx2{"avx2", run_avx2, kYmmUnitBytes, fence};
  static constexpr Kernel kSsse3{"ssse3", run_vector128, kVector128UnitBytes, nullptr};
  const bool gfni = __builtin_cpu_supports("gfni");
  if (gfni && __builtin_cpu_supports("avx512bw")) kernels.push_back(&kGfni512);
  if (gfni && __builtin_cpu_supports("avx2")) kernels.push_back(&kGfni256);
  if (__builtin_cpu_supports("avx2")) kernels.push_back(&kAvx2);
  if (__builtin_cpu_supports("ssse3")) kernels.push_back(&kSsse3);
#elif defined(__aarch64__)
  static constexpr Kernel kNeon{"neon", run_vector128, kVector128UnitBytes, nullptr};
  kernels.push_back(&kNeon);
#endif
  return kernels;
}

bool agrees_with_isal(const Kernel& kernel) {
  constexpr size_t kLength = 2 * kYmmUnitBytes;
  // Every source holds every byte value, each in another order.
  std::vector<uint8_t> sources(kProbeSources * kLength);
  for (size_t at = 0; at < sources.size(); ++at) {
    const size_t source = at / kLength;
    sources[at] = (2 * source + 1) * at + source * source + at / 256;
  }
  const std::vector<Step> steps = probe_steps();
  std::vector<Slot> wanted(steps.size());
  std::ranges::transform(steps, wanted.begin(), &Step::target);
  const Program program(wanted.back() + 1, steps, wanted);
  const auto results_of = [&](const Kernel& tried) {
    std::vector<uint8_t> results(wanted.size() * kLength);
    std::vector<uint8_t*> cells(wanted.back() + 1);
    for (Slot cell = 0; cell < cells.size(); ++cell) {
      cells[cell] = cell < wanted.front() ? &sources[cell % kProbeSources * kLength]
                                          : &results[(cell - wanted.front()) * kLength];
    }
    program.run(cells, kLength, tried);
    return results;
  };
  return results_of(kernel) == results_of(kIsal);
}

std::span<const Kernel* const> usable_kernels() {
  static const std::vector<const Kernel*> kernels = checked_kernels();
  return kernels;
}

}  // namespace mendfs
