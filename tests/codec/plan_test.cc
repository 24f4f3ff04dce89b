#include "codec/run/plan.h"

#include <gtest/gtest.h>

#include <algorithm>
#include <bit>
#include <cstring>
#include <tuple>

#include "base/bytes.h"
#include "codec/algebra/construction.h"
#include "codec/algebra/solver.h"
#include "codec/plan_cache.h"
#include "codec/run/field.h"
#include "codec/run/kernel.h"
#include "codec/run/kernels/fused.h"
#include "codec/run/program.h"
#include "tests/codec/checks.h"
#include "tests/support/seed.h"

namespace mendfs {
namespace {

// Shift and add, sharing nothing with the tables.
uint8_t slow_product(unsigned a, unsigned b) {
  unsigned product = 0;
  for (; b != 0; b >>= 1) {
    if ((b & 1) != 0) product ^= a;
    a = (a << 1) ^ ((a & 0x80) != 0 ? 0x11D : 0);
  }
  return product;
}

// GF2P8AFFINEQB as Intel's manual defines it, on one 64-bit lane.
struct GfniModel {
  using Vector = uint64_t;
  static constexpr size_t kUnitBytes = 64;
  static constexpr size_t unroll(size_t /*targets*/) { return 2; }

  static Vector zero() { return 0; }
  static Vector load(const uint8_t* from) {
    Vector value = 0;
    std::memcpy(&value, from, sizeof value);
    return value;
  }
  static void store(uint8_t* to, Vector value) { std::memcpy(to, &value, sizeof value); }
  static void stream(uint8_t* to, Vector value) { store(to, value); }
  static Vector add(Vector a, Vector b) { return a ^ b; }
  static Vector split(Vector value) { return value; }
  static Vector times(Vector value, const Multiplier& by) {
    Vector result = 0;
    for (int bit = 0; bit < 64; ++bit) {
      const uint64_t selected =
          by.bit_matrix >> 8 * (7 - bit % 8) & value >> (bit - bit % 8) & 0xff;
      result |= static_cast<Vector>(std::popcount(selected) & 1) << bit;
    }
    return result;
  }
  static Vector add_times(Vector sum, Vector value, const Multiplier& by) {
    return sum ^ times(value, by);
  }
};

// The fused kernel on that model. Slow: it lets any machine test it.
constexpr Kernel kGfniModel{"gfni-model", fused::Interpreter<GfniModel>::run, GfniModel::kUnitBytes,
                            nullptr};

std::vector<const Kernel*> all_kernels() {
  std::vector<const Kernel*> kernels(usable_kernels().begin(), usable_kernels().end());
  kernels.push_back(&kGfniModel);
  return kernels;
}

// Random steps from the first `given` cells to all other cells and some temporaries.
std::vector<Step> random_steps(std::mt19937_64& random, Slot given, Slot slots) {
  std::vector<Slot> order = cells_of_shards(0, static_cast<int>(slots), 1);
  std::shuffle(order.begin() + given, order.end(), random);
  std::vector<Step> steps;
  for (Slot i = given; i < slots; ++i) {
    Step& step = steps.emplace_back(Step{order[i], {}});
    for (size_t count = random() % 7; count > 0; --count) {
      step.terms.push_back(
          {order[random() % i], static_cast<uint8_t>(random() % 2 ? random() : random() % 2)});
    }
  }
  return steps;
}

// The same with what the compiler looks for: rows that share most sources, ones, and factors that
// are equal or differ by 1.
std::vector<Step> related_steps(std::mt19937_64& random, Slot given, Slot slots) {
  std::vector<Step> steps = random_steps(random, given, slots);
  for (size_t i = 0; i < steps.size(); ++i) {
    std::vector<Term>& terms = steps[i].terms;
    if (i > 0 && random() % 3 != 0) {
      terms.resize(std::min<size_t>(terms.size(), random() % 3));
      for (const Term& term : steps[i - 1].terms) {
        if (random() % 8 != 0) terms.push_back(term);
      }
    }
    const uint64_t style = random() % 4;
    const uint8_t base = random();
    for (Term& term : terms) {
      if (style == 0) term.factor = 1;
      if (style == 1) term.factor = base ^ (random() % 2);
      if (style > 1 && term.slot % 4 != 0) term.factor = random();
    }
  }
  return steps;
}

TEST(Field, MultipliesModulo0x11D) {
  for (unsigned a = 0; a < 256; ++a) {
    for (unsigned b = 0; b < 256; ++b) ASSERT_EQ(gf::mul(a, b), slow_product(a, b));
  }
  for (unsigned a = 1; a < 256; ++a) EXPECT_EQ(gf::mul(a, gf::inverse(a)), 1);
}

TEST(Plan, ReadsOnlyWhatTheWantedCellsDependOn) {
  const Plan plan(5, {{9, {{0, 2}, {1, 0}}}, {3, {{2, 1}}}, {4, {{9, 3}}}}, {4});
  EXPECT_EQ(plan.reads(), std::vector<Slot>{0});
  uint8_t in = 7;
  uint8_t out = 0;
  plan.run(std::vector<uint8_t*>{&in, nullptr, nullptr, nullptr, &out}, 1);
  EXPECT_EQ(out, slow_product(7, 6));
}

TEST(Plan, AnyStepsGiveTheSameBytesOnEveryKernel) {
  constexpr Slot kGiven = 6;
  constexpr Slot kCells = 24;
  std::mt19937_64 random = seeded_random();
  for (int round = 0; round < 150; ++round) {
    const size_t length = round < 2 ? 8000 + random() % 1000 : random() % 800;
    const std::vector<Step> steps =
        (round % 2 == 0 ? random_steps : related_steps)(random, kGiven, kCells + 16);
    Cells slots(kCells + 16, std::vector<uint8_t>(length));
    for (Slot cell = 0; cell < kGiven; ++cell) slots[cell] = random_bytes(random, length);
    evaluate(steps, slots);
    slots.resize(kCells);
    std::vector<Slot> wanted;
    for (Slot cell = kGiven; cell < kCells; ++cell) {
      if (random() % 2 == 0) wanted.push_back(cell);
    }
    const Plan plan(kCells, steps, wanted);
    const size_t offset = std::min<size_t>(length, random() % 3);
    for (const Kernel* kernel : all_kernels()) {
      if (kernel == &kGfniModel && round % 5 != 3) continue;
      SCOPED_TRACE(kernel->name);
      expect_plan_yields(plan, slots, offset, length - offset, *kernel);
    }
  }
}

TEST(Plan, EveryFamilyEncodesRepairsAndDecodesOnEveryKernel) {
  std::mt19937_64 random = seeded_random();
  for (const std::string spec :
       {"rs:k=1,m=2", "rs:k=7,m=6", "4+2", "6+3", "10+4", "st:k=5,m=2,alpha=8",
        "st:k=10,m=4,alpha=3,groups=split", "piggyback:k=6,m=2,s=1,kp=3",
        "piggyback:k=5,m=2,s=2,kp=0", "msr-piggyback:k=4,m=2", "msr-piggyback:k=3,m=2,base=zigzag",
        "lineback:k=2,m=2"}) {
    const std::shared_ptr<const Code> code = code_for(spec);
    const size_t length = (code->n() * code->rows() < 50 ? 4096 : 0) + 513 + 2 * (random() % 100);
    const Cells stripe = reference_stripe(*code, random, length + 64);
    ShardSet lost = 0;
    while (std::popcount(lost) < code->tolerates()) lost |= shard_bit(random() % code->n());
    const auto repair = repair_plan(*code, std::countr_zero(lost));
    const auto decode = code->decode_plan(cells_of(*code, lost), lost);
    for (const Kernel* kernel : usable_kernels()) {
      SCOPED_TRACE(spec + " on " + kernel->name);
      for (const Plan* plan : {&code->encode_plan(), repair.get(), decode.get()})
        expect_plan_yields(*plan, stripe, 1 + random() % 63, length, *kernel);
    }
  }
}

TEST(Plan, MultipliesOnlyWhereItMust) {
  const auto count = [](std::vector<Term> terms) {
    return Plan(4, {{3, std::move(terms)}}, {3}).multiplications();
  };
  EXPECT_EQ(count({{0, 1}, {1, 1}, {2, 1}}), 0);
  EXPECT_EQ(count({{0, 9}, {1, 9}, {2, 8}}), 1);
  EXPECT_EQ(count({{0, 9}, {1, 1}, {2, 20}}), 2);
  // Its first row and column are ones.
  EXPECT_EQ(code_for("rs:k=10,m=4")->encode_plan().multiplications(), 9 * 3);
}

// Plain Reed-Solomon takes m for each byte that it encodes, and k for each that it repairs.
TEST(Plan, DefaultCodesTakeFewMultiplicationsAByte) {
  for (const auto& [spec, encoding, repairing] :
       {std::tuple{"4+2", 1.13, 2.92}, {"6+3", 2.17, 5.49}, {"10+4", 3.18, 9.67}}) {
    const std::shared_ptr<const Code> code = code_for(spec);
    double repairs = 0;
    for (int shard = 0; shard < code->n(); ++shard)
      repairs += repair_plan(*code, shard)->multiplications();
    const double encodes = code->encode_plan().multiplications();
    EXPECT_LE(encodes / code->data_cells().size(), encoding) << spec;
    EXPECT_LE(repairs / (code->n() * code->rows()), repairing) << spec;
  }
}

TEST(Kernel, EveryOneAgreesWithIsalAndAWrongOneIsCaught) {
  for (const Kernel* kernel : all_kernels()) EXPECT_TRUE(agrees_with_isal(*kernel)) << kernel->name;
  Kernel wrong = isal_kernel();
  wrong.run = [](const Pass& pass) {
    isal_kernel().run(pass);
    pass.first.operand[pass.operand_count - 1][pass.length - 1] ^= 1;
  };
  EXPECT_FALSE(agrees_with_isal(wrong));
}

TEST(Kernel, NoneThatTheProcessorHasFailsItsSelfCheck) {
  EXPECT_EQ(usable_kernels().size(), hardware_kernels().size() + 1);
}

TEST(Kernel, LargeRunsGiveIsalsBytesAlignedOrNot) {
  const std::shared_ptr<const Code> code = code_for("4+2");
  const size_t cell_count = code->construction().cell_count();
  const size_t pitch = round_up(Program::kStreamingBytes / cell_count, kBlockBytes) + kBlockBytes;
  const size_t length = pitch - 100;
  const Buffer memory(cell_count * pitch);
  const MutableBytes parity = memory.span().subspan(code->data_cells().size() * pitch);
  std::mt19937_64 random = seeded_random();
  const std::vector<uint8_t> noise = random_bytes(random, 100003);
  for (size_t at = 0; at < memory.size(); at += noise.size()) {
    std::memcpy(memory.data() + at, noise.data(), std::min(noise.size(), memory.size() - at));
  }
  for (const size_t offset : {0, 1}) {
    std::vector<uint8_t*> cells;
    for (size_t cell = 0; cell < cell_count; ++cell)
      cells.push_back(memory.data() + cell * pitch + offset);
    const auto encode = [&](const Kernel& kernel) {
      std::memset(parity.data(), 0, parity.size());
      code->encode_plan().run(cells, length, kernel);
      return checksum(memory.span());
    };
    const uint64_t expected = encode(isal_kernel());
    for (const Kernel* kernel : usable_kernels())
      EXPECT_EQ(encode(*kernel), expected) << kernel->name;
  }
}

TEST(Solver, SolvesExactlyWhatTheKnownCellsDetermine) {
  constexpr Slot kGiven = 8;
  constexpr Slot kCells = 20;
  std::mt19937_64 random = seeded_random();
  int solved = 0;
  int refused = 0;
  for (int round = 0; round < 200; ++round) {
    // On the identity, each cell is its own coefficients over the given cells.
    const std::vector<Step> steps = random_steps(random, kGiven, kCells + 8);
    Cells slots(kCells + 8, std::vector<uint8_t>(kGiven));
    for (Slot cell = 0; cell < kGiven; ++cell) slots[cell][cell] = 1;
    evaluate(steps, slots);
    slots.resize(kCells);

    std::vector<Slot> known;
    std::vector<Slot> others;
    gf::Basis basis(kGiven);
    for (Slot cell = 0; cell < kCells; ++cell) (random() % 3 == 0 ? known : others).push_back(cell);
    for (const Slot cell : known) basis.add(slots[cell]);
    for (const Slot cell : others) {
      const auto solution = solve(equations_of(steps), kCells, known, {&cell, 1});
      ASSERT_EQ(solution.has_value(), !gf::Basis(basis).add(slots[cell]));
      ++(solution ? solved : refused);
      if (!solution) continue;
      const Plan plan(kCells, *solution, {cell});
      EXPECT_TRUE(std::ranges::includes(known, plan.reads()));
      expect_plan_yields(plan, slots, 0, kGiven);
    }
  }
  EXPECT_GT(solved, 300);
  EXPECT_GT(refused, 300);
}

TEST(PlanCache, DropsTheLeastRecentlyUsedPlans) {
  const auto plan =
      std::make_shared<const Plan>(2, std::vector<Step>{{1, {{0, 1}}}}, std::vector<Slot>{1});
  PlanCache cache(8 * kKiB);
  cache.insert({0, {}}, nullptr);
  for (ShardSet lost = 1; lost <= 100; ++lost) {
    cache.insert({lost, {1}}, plan);
    ASSERT_EQ(cache.find({0, {}}), std::optional<PlanCache::Value>(nullptr));
  }
  EXPECT_EQ(cache.find({100, {1}}), plan);
  EXPECT_EQ(cache.find({1, {1}}), std::nullopt);
  EXPECT_LT(plan.use_count(), 20);
}

}  // namespace
}  // namespace mendfs
