// The C interface, through the shared library.

#include <gtest/gtest.h>

#include <algorithm>
#include <bit>
#include <cstdlib>
#include <memory>
#include <new>
#include <string>
#include <thread>
#include <vector>

#include "codec/library/codec.h"
#include "tests/support/seed.h"

namespace {

// The allocation that takes this to zero fails.
thread_local long allocations_left = -1;

}  // namespace

#ifndef MENDFS_SANITIZE_THREAD
void* operator new(size_t size, const std::nothrow_t& /*unused*/) noexcept {
  return std::malloc(std::max<size_t>(size, 1));
}
void* operator new(size_t size) {
  void* const memory = --allocations_left == 0 ? nullptr : operator new(size, std::nothrow);
  if (memory == nullptr) throw std::bad_alloc();
  return memory;
}
void operator delete(void* memory) noexcept { std::free(memory); }
void operator delete(void* memory, size_t /*size*/) noexcept { std::free(memory); }
#endif

namespace mendfs {
namespace {

using CodeHandle = std::unique_ptr<mendfs_code, decltype(&mendfs_code_free)>;
using PlanHandle = std::unique_ptr<mendfs_plan, decltype(&mendfs_plan_free)>;

constexpr size_t kLength = 333;

CodeHandle make_code(const char* spec) {
  mendfs_code* code = nullptr;
  EXPECT_EQ(mendfs_code_from_spec(spec, &code), MENDFS_OK) << mendfs_last_error();
  return {code, mendfs_code_free};
}

PlanHandle plan_shards(const CodeHandle& code, uint64_t lost, uint64_t unavailable = 0) {
  mendfs_plan* plan = nullptr;
  EXPECT_EQ(mendfs_plan_shards(code.get(), lost, unavailable, &plan), MENDFS_OK);
  return {plan, mendfs_plan_free};
}

std::string stored_form(const CodeHandle& code) {
  const void* bytes = nullptr;
  size_t size = 0;
  EXPECT_EQ(mendfs_code_stored(code.get(), &bytes, &size), MENDFS_OK);
  return {static_cast<const char*>(bytes), size};
}

std::vector<uint32_t> listed(decltype(&mendfs_plan_reads) list, const PlanHandle& plan) {
  mendfs_cells cells{};
  EXPECT_EQ(list(plan.get(), &cells), MENDFS_OK);
  return {cells.numbers, cells.numbers + cells.count};
}

struct Stripe {
  Stripe(const CodeHandle& code, std::mt19937_64& random) {
    EXPECT_EQ(mendfs_code_shape(code.get(), &shape), MENDFS_OK);
    bytes.resize(kLength * shape.shards * shape.rows);
    std::ranges::generate(bytes, std::ref(random));
    for (size_t at = 0; at < bytes.size(); at += kLength) cells.push_back(&bytes[at]);
    EXPECT_EQ(mendfs_encode(code.get(), cells.data(), cells.size(), kLength), MENDFS_OK);
  }

  // With no pointers but those that the plan names.
  void expect_rebuilt_by(const PlanHandle& plan, uint64_t unread_shards) const {
    std::vector<uint8_t*> named(cells.size());
    for (const uint32_t cell : listed(mendfs_plan_reads, plan)) {
      EXPECT_EQ(unread_shards >> cell / shape.rows & 1, 0);
      named[cell] = cells[cell];
    }
    std::vector<uint8_t> rebuilt(bytes.size());
    const std::vector<uint32_t> writes = listed(mendfs_plan_writes, plan);
    for (const uint32_t cell : writes) named[cell] = &rebuilt[cell * kLength];
    ASSERT_EQ(mendfs_plan_run(plan.get(), named.data(), named.size(), kLength), MENDFS_OK);
    for (const uint32_t cell : writes)
      EXPECT_TRUE(std::equal(named[cell], named[cell] + kLength, cells[cell])) << cell;
  }

  mendfs_shape shape{};
  std::vector<uint8_t> bytes;
  std::vector<uint8_t*> cells;
};

uint64_t one_or_two_of_six(std::mt19937_64& random) {
  const uint64_t first = 1U << random() % 6;
  return first | 1U << random() % 6;
}

void expect_refusal(mendfs_status status, mendfs_status expected, const std::string& words) {
  EXPECT_EQ(status, expected) << words;
  EXPECT_PRED_FORMAT2(testing::IsSubstring, words, mendfs_last_error());
}

void expect_bad(mendfs_status status, const std::string& words) {
  expect_refusal(status, MENDFS_BAD_ARGUMENT, words);
}

TEST(Library, ALoadedCodeRebuildsEveryToleratedLossOfEveryFamily) {
  std::mt19937_64 random = seeded_random();
  for (const char* spec : {"4+2", "st:k=3,m=3,alpha=3", "rs:k=3,m=2", "piggyback:k=4,m=2,s=1,kp=2",
                           "msr-piggyback:k=4,m=2", "lineback:k=2,m=2"}) {
    SCOPED_TRACE(spec);
    const CodeHandle made = make_code(spec);
    const Stripe stripe(made, random);
    const std::string stored = stored_form(made);
    mendfs_code* loaded = nullptr;
    ASSERT_EQ(mendfs_code_from_stored(stored.data(), stored.size(), &loaded), MENDFS_OK);
    const CodeHandle code(loaded, mendfs_code_free);
    EXPECT_EQ(stored_form(code), stored);
    for (uint64_t gone = 0; gone >> stripe.shape.shards == 0; ++gone) {
      if (std::popcount(gone) > static_cast<int>(stripe.shape.tolerates)) continue;
      for (const uint64_t lost : {gone, gone & -gone}) {
        const PlanHandle plan = plan_shards(code, lost, gone & ~lost);
        EXPECT_EQ(listed(mendfs_plan_writes, plan).size(), std::popcount(lost) * stripe.shape.rows);
        stripe.expect_rebuilt_by(plan, gone);
      }
    }
  }
}

TEST(Library, GivesTheShapeAndPlansThatOutliveTheirCode) {
  std::mt19937_64 random = seeded_random();
  CodeHandle code = make_code("4+2");
  const Stripe stripe(code, random);
  EXPECT_STREQ(stripe.shape.spec, "st:k=4,m=2,alpha=8");
  EXPECT_EQ(stripe.shape.shards, 6);
  EXPECT_EQ(stripe.shape.tolerates, 2);
  EXPECT_EQ(stripe.shape.rows, 8);
  ASSERT_EQ(stripe.shape.data.count, 32);
  EXPECT_EQ(stripe.shape.data.numbers[31], 31);

  const PlanHandle repair = plan_shards(code, 0b100);
  const uint32_t wanted[] = {11, 9, 11};
  mendfs_plan* made = nullptr;
  ASSERT_EQ(mendfs_plan_cells(code.get(), wanted, 3, 0b1000, &made), MENDFS_OK);
  const PlanHandle few(made, mendfs_plan_free);
  code.reset();
  EXPECT_EQ(listed(mendfs_plan_reads, repair).size(), 20);
  stripe.expect_rebuilt_by(repair, 0b100);
  EXPECT_EQ(listed(mendfs_plan_writes, few), (std::vector<uint32_t>{9, 11}));
  stripe.expect_rebuilt_by(few, 0b1010);
}

TEST(Library, TakesTheHighestOf64Shards) {
  std::mt19937_64 random = seeded_random();
  const CodeHandle code = make_code("rs:k=62,m=2");
  const uint64_t last = uint64_t{1} << 63;
  Stripe(code, random).expect_rebuilt_by(plan_shards(code, last, 1), last | 1);
}

TEST(Library, RefusesBadCodesAndLosses) {
  const CodeHandle code = make_code("4+2");
  mendfs_code* other = code.get();
  expect_refusal(mendfs_code_from_spec("rs:k=4,m=0", &other), MENDFS_BAD_SPEC, "m must be");
  EXPECT_EQ(other, nullptr);
  for (const std::string& spec : {std::string(), std::string(5000, '\xff'), std::string("70+2")})
    expect_refusal(mendfs_code_from_spec(spec.c_str(), &other), MENDFS_BAD_SPEC, "Try ");
  const std::string stored = stored_form(code);
  for (size_t size = 0; size < stored.size(); size += 7) {
    expect_refusal(mendfs_code_from_stored(stored.data(), size, &other), MENDFS_BAD_STORED_FORM,
                   "stored code");
  }

  const PlanHandle good = plan_shards(code, 1);
  mendfs_plan* plan = good.get();
  expect_refusal(mendfs_plan_shards(code.get(), 1, 0b110, &plan), MENDFS_TOO_MANY_LOST, "3 shards");
  EXPECT_EQ(plan, nullptr);
  expect_refusal(mendfs_plan_shards(code.get(), 63, 0, &plan), MENDFS_TOO_MANY_LOST, "6 shards");
  expect_bad(mendfs_plan_shards(code.get(), 64, 0, &plan), "'lost' names shard 6");
  expect_bad(mendfs_plan_shards(code.get(), 1, UINT64_MAX, &plan), "'unavailable' names shard 63");
  const uint32_t beyond = 48;
  expect_bad(mendfs_plan_cells(code.get(), &beyond, 1, 0, &plan), "cell 48");
}

TEST(Library, RefusesNullPointers) {
  const CodeHandle code = make_code("4+2");
  const PlanHandle plan = plan_shards(code, 1);
  mendfs_code* new_code = nullptr;
  mendfs_plan* new_plan = nullptr;
  mendfs_shape shape{};
  mendfs_cells list{};
  const void* bytes = nullptr;
  size_t size = 0;
  uint8_t* cells[48] = {};
  expect_bad(mendfs_code_from_spec(nullptr, &new_code), "'spec'");
  expect_bad(mendfs_code_from_spec("4+2", nullptr), "'code'");
  expect_bad(mendfs_code_from_stored(nullptr, 1, &new_code), "'bytes'");
  expect_bad(mendfs_code_from_stored("", 1, nullptr), "'code'");
  expect_bad(mendfs_code_stored(code.get(), nullptr, &size), "'bytes'");
  expect_bad(mendfs_code_stored(nullptr, &bytes, &size), "'code'");
  expect_bad(mendfs_code_stored(code.get(), &bytes, nullptr), "'size'");
  expect_bad(mendfs_code_shape(nullptr, &shape), "'code'");
  expect_bad(mendfs_code_shape(code.get(), nullptr), "'shape'");
  expect_bad(mendfs_encode(nullptr, cells, 48, 1), "'code'");
  expect_bad(mendfs_encode(code.get(), nullptr, 48, 1), "'cells'");
  expect_bad(mendfs_plan_shards(nullptr, 1, 0, &new_plan), "'code'");
  expect_bad(mendfs_plan_shards(code.get(), 1, 0, nullptr), "'plan'");
  expect_bad(mendfs_plan_cells(nullptr, nullptr, 0, 0, &new_plan), "'code'");
  expect_bad(mendfs_plan_cells(code.get(), nullptr, 1, 0, &new_plan), "'wanted'");
  expect_bad(mendfs_plan_cells(code.get(), nullptr, 0, 0, nullptr), "'plan'");
  expect_bad(mendfs_plan_reads(plan.get(), nullptr), "'reads'");
  expect_bad(mendfs_plan_reads(nullptr, &list), "'plan'");
  expect_bad(mendfs_plan_writes(plan.get(), nullptr), "'writes'");
  expect_bad(mendfs_plan_writes(nullptr, &list), "'plan'");
  expect_bad(mendfs_plan_run(plan.get(), nullptr, 48, 1), "'cells'");
  expect_bad(mendfs_plan_run(nullptr, cells, 48, 1), "'plan'");
  mendfs_code_free(nullptr);
  mendfs_plan_free(nullptr);
}

TEST(Library, RefusesBadBuffersAndWritesNothing) {
  std::mt19937_64 random = seeded_random();
  const CodeHandle code = make_code("4+2");
  Stripe stripe(code, random);
  std::ranges::generate(stripe.bytes, std::ref(random));
  const std::vector<uint8_t> before = stripe.bytes;
  const auto encode_with = [&](size_t cell, uint8_t* pointer, size_t length = kLength) {
    std::vector<uint8_t*> cells = stripe.cells;
    cells[cell] = pointer;
    return mendfs_encode(code.get(), cells.data(), cells.size(), length);
  };
  expect_bad(mendfs_encode(code.get(), stripe.cells.data(), 6, kLength), "the code has 48 cells");
  expect_bad(encode_with(3, nullptr), "cell 3 is read");
  expect_bad(encode_with(47, nullptr), "cell 47 is written");
  expect_bad(encode_with(47, stripe.cells[47] - 1), "cells 46 and 47 overlap");
  expect_bad(encode_with(31, stripe.cells[31] + 1), "cells 31 and 32 overlap");
  expect_bad(encode_with(0, stripe.cells[0], SIZE_MAX), "bytes long");
  EXPECT_EQ(encode_with(0, nullptr, 0), MENDFS_OK);
  EXPECT_EQ(stripe.bytes, before);
  // As for a short stripe, whose last cells share one buffer of zeros.
  EXPECT_EQ(encode_with(31, stripe.cells[30]), MENDFS_OK);
}

TEST(Library, AChangedStoredFormIsRefusedOrRunsSafely) {
  std::mt19937_64 random = seeded_random();
  const std::string stored = stored_form(make_code("st:k=3,m=3,alpha=3"));
  int accepted = 0;
  for (size_t at = 0; at < stored.size(); ++at) {
    std::string changed = stored;
    changed[at] = static_cast<char>(changed[at] ^ 1 << random() % 4);
    mendfs_code* loaded = nullptr;
    const mendfs_status status = mendfs_code_from_stored(changed.data(), changed.size(), &loaded);
    if (status == MENDFS_BAD_STORED_FORM) continue;
    ASSERT_EQ(status, MENDFS_OK);
    ++accepted;
    const CodeHandle code(loaded, mendfs_code_free);
    const Stripe stripe(code, random);
    const uint64_t lost = one_or_two_of_six(random);
    mendfs_plan* plan = nullptr;
    const mendfs_status planned = mendfs_plan_shards(code.get(), lost, 0, &plan);
    if (planned == MENDFS_TOO_MANY_LOST) continue;
    ASSERT_EQ(planned, MENDFS_OK);
    stripe.expect_rebuilt_by({plan, mendfs_plan_free}, lost);
  }
  EXPECT_GT(accepted, 20);
}

TEST(Library, ReportsEachFailedAllocationAndGoesOn) {
#ifdef MENDFS_SANITIZE_THREAD
  GTEST_SKIP() << "ThreadSanitizer keeps operator new to itself";
#endif
  std::mt19937_64 random = seeded_random();
  const auto until_done = [](const auto& call) {
    for (long failing = 1;; failing += 1 + failing / 64) {
      allocations_left = failing;
      const mendfs_status status = call();
      allocations_left = -1;
      if (status == MENDFS_OK && failing > 1) return;
      ASSERT_EQ(status, MENDFS_NO_MEMORY);
      EXPECT_STREQ(mendfs_last_error(), "out of memory");
    }
  };
  mendfs_code* made = nullptr;
  until_done([&] { return mendfs_code_from_spec("st:k=2,m=2,alpha=2", &made); });
  const CodeHandle code(made, mendfs_code_free);
  const Stripe stripe(code, random);
  until_done(
      [&] { return mendfs_encode(made, stripe.cells.data(), stripe.cells.size(), kLength); });
  mendfs_plan* plan = nullptr;
  until_done([&] { return mendfs_plan_shards(made, 1, 0, &plan); });
  stripe.expect_rebuilt_by({plan, mendfs_plan_free}, 1);
}

TEST(Library, ThreadsShareACodeAndKeepTheirOwnErrors) {
  const CodeHandle code = make_code("4+2");
  const uint64_t seed = seeded_random()();
  std::vector<std::thread> threads(4);
  for (int index = 0; index < 4; ++index) {
    threads[index] = std::thread([&, index] {
      std::mt19937_64 random(seed + index);
      EXPECT_STREQ(mendfs_last_error(), "");
      mendfs_plan* none = nullptr;
      EXPECT_NE(mendfs_plan_shards(code.get(), 1U << (10 + index), 0, &none), MENDFS_OK);
      for (int round = 0; round < 30; ++round) {
        const uint64_t lost = one_or_two_of_six(random);
        Stripe(code, random).expect_rebuilt_by(plan_shards(code, lost), lost);
      }
      EXPECT_PRED_FORMAT2(testing::IsSubstring, "shard 1" + std::to_string(index),
                          mendfs_last_error());
    });
  }
  for (std::thread& thread : threads) thread.join();
}

}  // namespace
}  // namespace mendfs
