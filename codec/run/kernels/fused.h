#pragma once

#include "codec/run/kernels/pass.h"

// The fused kernel, written once for all instruction sets. It keeps all sums in registers until
// they are stored. Its speed follows the count of machine instructions, those of loops included.
//
// `Lanes` has a Vector type and the functions load, store, stream (a store past the cache), add,
// zero, split (a loaded vector into the form that is multiplied), times and add_times. A chain has
// kUnitBytes in flight, and a matrix unroll() vectors for each target.
namespace mendfs::fused {

template <typename Lanes>
class Interpreter {
 public:
  static void run(const Pass& pass) {
    for (Cursor at = pass.first; at.instruction != pass.end;) {
      switch (at.instruction->targets) {
        case 2:
          matrix<2>(at, pass.length);
          break;
        case 3:
          matrix<3>(at, pass.length);
          break;
        case kMaxTargets:
          matrix<kMaxTargets>(at, pass.length);
          break;
        default:
          chain(at, pass.length);
      }
    }
  }

 private:
  using Vector = typename Lanes::Vector;
  static constexpr size_t kWidth = sizeof(Vector);
  static constexpr size_t kUnitBytes = Lanes::kUnitBytes;

  // In one register. GCC would otherwise index, which Intel's processors issue as two operations.
  [[gnu::always_inline]] static uint8_t* address(uint8_t* start, size_t offset) {
    uint8_t* sum = start + offset;
    asm("" : "+r"(sum));
    return sum;
  }

  // For a loop that advances by Step bytes. The steps within a unit take turns at the cells.
  template <size_t Step>
  [[gnu::always_inline]] static void prefetch(uint8_t* const* cells, size_t count, size_t offset) {
    for (size_t i = offset % kUnitBytes / Step; i < count; i += kUnitBytes / Step) {
      const uint8_t* const unit = address(cells[i], offset - offset % kUnitBytes);
      for (size_t line = 0; line < kUnitBytes; line += kCacheLineBytes)
        __builtin_prefetch(unit + line);
    }
  }

  // Starts the sums from the first of `count` sources, or from zero. Returns how many are left.
  template <size_t Count>
  [[gnu::always_inline]] static size_t start(Vector (&sums)[Count], uint8_t* const*& operand,
                                             size_t count, size_t offset) {
    if (count == 0) {
      for (Vector& sum : sums) sum = Lanes::zero();
      return 0;
    }
    const uint8_t* const from = address(*operand++, offset);
    for (size_t u = 0; u < Count; ++u) sums[u] = Lanes::load(from + u * kWidth);
    return count - 1;
  }

  template <size_t Count>
  [[gnu::always_inline]] static void add(Vector (&sums)[Count], const uint8_t* from) {
    for (size_t u = 0; u < Count; ++u)
      sums[u] = Lanes::add(sums[u], Lanes::load(from + u * kWidth));
  }

  template <size_t Count>
  [[gnu::always_inline]] static void store(uint8_t* to, const Vector (&sums)[Count], bool stream) {
    if (stream) {
      for (size_t u = 0; u < Count; ++u) Lanes::stream(to + u * kWidth, sums[u]);
    } else {
      for (size_t u = 0; u < Count; ++u) Lanes::store(to + u * kWidth, sums[u]);
    }
  }

  [[gnu::noinline]] static void chain(Cursor& cursor, size_t length) {
    // Copies, since a store through a byte pointer might otherwise change any of them.
    const Cursor first = cursor;
    const size_t upcoming = first.instruction->upcoming;
    Cursor at = first;
    for (size_t offset = 0; offset < length; offset += kUnitBytes) {
      at = first;
      prefetch<kUnitBytes>(first.upcoming, upcoming, offset);
      Vector sums[kUnitBytes / kWidth];
      for (size_t count = start(sums, at.operand, at.instruction->plain, offset);;) {
        for (; count > 0; --count) add(sums, address(*at.operand++, offset));
        const Instruction& link = *at.instruction++;
        if (link.multiplies) {
          for (Vector& sum : sums) sum = Lanes::times(Lanes::split(sum), *at.multiplier);
          ++at.multiplier;
        }
        if (link.targets != 0) store(address(*at.operand++, offset), sums, link.streamed != 0);
        if (!link.carries) break;
        count = at.instruction->plain;
      }
    }
    at.upcoming += upcoming;
    cursor = at;
  }

  // Two vectors at a time, which share the loads of a multiplier.
  template <size_t PlainTargets, size_t Targets, size_t Count>
  [[gnu::always_inline]] static void add_products(Vector (&sums)[Targets][Count],
                                                  const uint8_t* from, const Multiplier* by) {
    for (size_t u = 0; u < Count; u += 2) {
      const Vector values[] = {Lanes::load(from + u * kWidth),
                               Lanes::load(from + (u + 1) * kWidth)};
      if constexpr (PlainTargets == 1) {
        sums[0][u] = Lanes::add(sums[0][u], values[0]);
        sums[0][u + 1] = Lanes::add(sums[0][u + 1], values[1]);
      }
      const auto first = Lanes::split(values[0]);
      const auto second = Lanes::split(values[1]);
      for (size_t t = PlainTargets; t < Targets; ++t) {
        sums[t][u] = Lanes::add_times(sums[t][u], first, by[t - PlainTargets]);
        sums[t][u + 1] = Lanes::add_times(sums[t][u + 1], second, by[t - PlainTargets]);
      }
    }
  }

  template <size_t Targets>
  [[gnu::noinline]] static void matrix(Cursor& cursor, size_t length) {
    constexpr size_t kUnroll = Lanes::unroll(Targets);
    const Cursor first = cursor;
    const Instruction shape = *first.instruction;
    uint8_t* const* const dense = first.operand + shape.plain + shape.mixed;
    uint8_t* const* const targets = dense + shape.dense;
    for (size_t offset = 0; offset < length; offset += kUnroll * kWidth) {
      prefetch<kUnroll * kWidth>(first.upcoming, shape.upcoming, offset);
      uint8_t* const* source = first.operand;
      const Multiplier* by = first.multiplier;
      Vector sums[Targets][kUnroll];
      for (size_t count = start(sums[0], source, shape.plain, offset); count > 0; --count)
        add(sums[0], address(*source++, offset));
      for (size_t t = 1; t < Targets; ++t) {
        for (size_t u = 0; u < kUnroll; ++u) sums[t][u] = sums[0][u];
      }
      for (; source != dense; by += Targets - 1)
        add_products<1>(sums, address(*source++, offset), by);
      for (; source != targets; by += Targets)
        add_products<0>(sums, address(*source++, offset), by);
#pragma GCC unroll 4
      for (size_t t = 0; t < Targets; ++t)
        store(address(targets[t], offset), sums[t], (shape.streamed >> t & 1) != 0);
    }
    ++cursor.instruction;
    cursor.operand = targets + Targets;
    cursor.multiplier += shape.mixed * (Targets - 1) + shape.dense * Targets;
    cursor.upcoming += shape.upcoming;
  }
};

}  // namespace mendfs::fused
