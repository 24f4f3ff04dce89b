#include "fs/shard/budget.h"

#include <future>

#include "tests/log/store_fixture.h"

namespace mendfs {
namespace {

using Use = Budget::Use;

TEST(Budget, OneUseGetsNearlyAllAndMakesWayForAnother) {
  Budget budget(1600);
  EXPECT_EQ(budget.allowance(Use::reading), 1400);
  Budget::Lease reading = budget.take(Use::reading, 1400);
  Budget::Lease writing;
  for (int step = 0; step < 6; ++step) {
    const uint64_t allowed = budget.allowance(Use::writing);
    writing = {};
    writing = budget.take(Use::writing, allowed);
    EXPECT_LE(budget.used(Use::reading) + budget.used(Use::writing), 1500);
    reading.shrink_to(budget.allowance(Use::reading));
  }
  EXPECT_EQ(budget.used(Use::reading), 750);
  EXPECT_EQ(budget.used(Use::writing), 750);
}

TEST(Budget, JobsWaitForEachOtherButOneAlwaysRuns) {
  Budget budget(1600);
  Budget::Lease first = budget.await(2000);
  auto second = std::async(std::launch::async, [&] { return budget.await(10); });
  EXPECT_EQ(second.wait_for(std::chrono::milliseconds(20)), std::future_status::timeout);
  first.shrink_to(100);
  const Budget::Lease lease = second.get();
  EXPECT_EQ(budget.used(Use::jobs), 110);
}

using LittleMemory = StoreTest;

TEST_F(LittleMemory, MakesShorterStripesOfAWideCode) {
  start({.spec = "rs:k=10,m=4", .shard_bytes = 32 * kMiB});
  EXPECT_EQ(store().log().stripe_capacity(), 320 * kMiB);
  const MemoryLimit least{MemoryLimit::kLeastBytes};
  start({.spec = "rs:k=10,m=4", .shard_bytes = 32 * kMiB, .memory = least});
  EXPECT_LT(store().log().stripe_capacity() * 14 / 10, least.buffers());
}

}  // namespace
}  // namespace mendfs
