#include <algorithm>
#include <cerrno>
#include <future>
#include <thread>
#include <tuple>

#include "base/error.h"
#include "tests/log/store_fixture.h"

namespace mendfs {
namespace {

TEST_F(StoreTest, AnyBytesReadBackWithAnyTwoDisksGone) {
  start();
  for (int i = 0; i < 12; ++i) write(1 + random_() % 100000);
  store().log().flush();
  pool_->close();
  for (size_t first = 0; first < 6; ++first) {
    for (size_t second = first + 1; second < 6; ++second) {
      for (const size_t disk : {first, second}) io().unplug(pool_->paths[disk]);
      pool_->open(true);
      expect_all_read_back();
      EXPECT_EQ(store().table().census().can_lose, 0);
      pool_->close();
      for (const size_t disk : {first, second}) io().plug(pool_->paths[disk]);
    }
  }
}

TEST_F(StoreTest, ReadsCrossSlicesHealthyAndDegraded) {
  start({.spec = "rs:k=2,m=1", .shard_bytes = 1280 * kKiB, .background = true});
  for (int i = 0; i < 5; ++i) write(600000);
  store().log().flush();
  expect_all_read_back();
  pool_->close();
  pool_->open();
  io().unplug(pool_->paths[0]);
  store().log().prefetch(pin(written_[0].place.stripe), 0, UINT32_MAX);
  expect_all_read_back();
}

TEST_F(StoreTest, SmallCommitsMakeNoStripeAndSurviveACrash) {
  start();
  for (int i = 0; i < 5; ++i) {
    write(1000);
    store().log().commit();
  }
  EXPECT_EQ(shard_files(), 0);
  pool_->crash();
  pool_->open();
  expect_all_read_back();
  write(1000);
  EXPECT_EQ(written_.back().place.stripe, written_.front().place.stripe);
  store().log().flush();
  EXPECT_EQ(shard_files(), 6);
  expect_all_read_back();
}

TEST_F(StoreTest, IdsOfUncommittedStripesAreNotUsedAgainAndTheirFilesAreSwept) {
  start();
  for (int i = 0; i < 3; ++i) write(kStripeBytes);
  const StripeId last = std::exchange(written_, {}).back().place.stripe;
  pool_->crash();
  pool_->open();
  ASSERT_GT(shard_files(), 0);
  EXPECT_GT(one_stripe().id, last);
  for (const MemberStatus& status : pool_->members->list()) {
    EXPECT_TRUE(store().mender().needs_sweep(status.member.id));
    EXPECT_FALSE(store().mender().sweep(status.member.id, true).paths.empty());
    EXPECT_FALSE(store().mender().needs_sweep(status.member.id));
  }
  EXPECT_EQ(shard_files(), 6);
  expect_all_read_back();
}

TEST_F(StoreTest, ADeadStripeGoesAfterItsCommitAndItsLastReader) {
  start();
  Pin held = pin(one_stripe().id);
  const Written old = written_[0];
  release_all();
  EXPECT_EQ(store().log().space().dead_bytes, kStripeBytes);
  store().log().commit();
  std::vector<uint8_t> bytes(kStripeBytes);
  store().log().read(held, 0, bytes, Access::random);
  EXPECT_TRUE(bytes == old.bytes);
  held = nullptr;
  store().log().commit();
  EXPECT_EQ(shard_files(), 0);
  EXPECT_EQ(store().table().census().stripes, 0);
  EXPECT_TRUE(store().mender().check_counters(false));
}

TEST_F(StoreTest, AFlippedBitAnywhereInAShardIsFoundAndHealed) {
  start();
  const Stripe stripe = one_stripe();
  const uint64_t size = store().table().shard_file_bytes(stripe);
  uint64_t flips = 0;
  for (const uint64_t offset : {uint64_t{0}, kShardHeaderBytes, kBlockBytes - 1, size - 1}) {
    flip(stripe, 1, offset);
    EXPECT_EQ(store().mender().verify(stripe.id, true).damaged, shard_bit(1));
    expect_all_read_back();
    EXPECT_EQ(store().mender().take_damaged(), std::vector{stripe.id});
    EXPECT_EQ(store().table().census().can_lose, 1);
    EXPECT_EQ(store().mender().restore(stripe.id, {{1, stripe.disks[1]}}).restored, shard_bit(1));
    const StripeReport report = store().mender().verify(stripe.id, false);
    EXPECT_EQ(report.damaged | report.unreachable, 0);
    EXPECT_EQ(store().mender().disk_errors()[stripe.disks[1]].checksum, ++flips);
  }
}

TEST_F(StoreTest, ScatteredDamageOnEveryShardIsSalvaged) {
  start({.spec = "rs:k=4,m=2"});
  const Stripe stripe = one_stripe();
  std::vector<ShardMove> moves;
  for (int shard = 0; shard < 6; ++shard) {
    flip(stripe, shard, (1 + shard) * kBlockBytes);
    moves.push_back({shard, stripe.disks[shard]});
  }
  expect_all_read_back();
  EXPECT_TRUE(store().mender().verify(stripe.id, true).lost.empty());
  store().log().commit();
  EXPECT_EQ(store().mender().restore(stripe.id, moves).restored, 0b111111);
  EXPECT_EQ(store().mender().verify(stripe.id, false).damaged, 0);
}

TEST_F(StoreTest, DamageBeyondTheCodeFailsOnlyItsOwnBlocks) {
  start({.spec = "rs:k=4,m=2"});
  const Stripe stripe = one_stripe();
  for (const int shard : {1, 4, 5}) flip(stripe, shard, 3 * kBlockBytes);
  const auto lost = store().mender().verify(stripe.id, true).lost;
  ASSERT_EQ(lost.size(), 1);
  EXPECT_EQ(lost[0].offset, 64 * kKiB + 2 * kBlockBytes);
  EXPECT_EQ(lost[0].length, kBlockBytes);
  store().log().commit();
  for (const Access access : {Access::random, Access::sequential}) {
    EXPECT_THROW(read(lost[0], access), Error);
    const uint32_t after = lost[0].offset + lost[0].length;
    EXPECT_TRUE(std::ranges::equal(read({stripe.id, after, stripe.length - after}, access),
                                   std::span(written_[0].bytes).subspan(after)));
  }
  EXPECT_TRUE(store().mender().restore(stripe.id, {{1, stripe.disks[1]}}).lost);
}

TEST_F(StoreTest, AShardInAnotherShardsPlaceFailsItsChecks) {
  start();
  const Stripe first = one_stripe();
  const Stripe second = one_stripe();
  io().set_contents(path_of(second.disks[0]), ShardName{second.id, 0}.path(),
                    io().contents(path_of(first.disks[0]), ShardName{first.id, 0}.path()));
  expect_all_read_back();
  EXPECT_EQ(store().mender().take_damaged(), std::vector{second.id});
}

TEST_F(StoreTest, ARepairReadsItsPlanAndChangesPlansOnAnError) {
  start({.disks = 7});
  const Stripe stripe = one_stripe();
  DiskId spare{};
  for (const MemberStatus& status : pool_->members->list()) {
    if (std::ranges::count(stripe.disks, status.member.id) == 0) spare = status.member.id;
  }
  io().unplug(path_of(stripe.disks[0]));
  pool_->members->probe();
  io().reset_counters();
  const RestoreResult result = store().mender().restore(stripe.id, {{0, spare}});
  EXPECT_EQ(result.bytes_read, 20 * stripe.cell_bytes + 5 * kBlockBytes);
  EXPECT_EQ(io().counters("", "shards/").bytes_read, result.bytes_read);

  flip(stripe, 2, 0);
  ASSERT_EQ(store().mender().verify(stripe.id, true).damaged, shard_bit(2));
  store().log().commit();
  io().add_rule({.disk = path_of(stripe.disks[3]), .ops = kSimRead, .name = "shards/"});
  EXPECT_EQ(store().mender().restore(stripe.id, {{2, stripe.disks[2]}}).restored, shard_bit(2));
  expect_all_read_back();
}

TEST_F(StoreTest, AShardMovedAwayAndBackIsNotUnlinked) {
  start({.spec = "rs:k=2,m=1", .disks = 4, .shard_bytes = kStripeBytes / 2});
  const Stripe stripe = one_stripe();
  uint32_t spare = 1;
  while (std::ranges::count(stripe.disks, DiskId{spare}) != 0) ++spare;
  store().mender().restore(stripe.id, {{0, DiskId{spare}}});
  store().mender().restore(stripe.id, {{0, stripe.disks[0]}});
  store().log().commit();
  EXPECT_EQ(shard_files(), 3);
  EXPECT_EQ(store().mender().verify(stripe.id, false).damaged, 0);
}

TEST_F(StoreTest, AShardOnALostDiskCallsForNoCheckpointUntilThatDiskIsSwept) {
  start({.spec = "rs:k=2,m=2", .disks = 5, .shard_bytes = kStripeBytes / 2});
  const Stripe stripe = one_stripe();
  uint32_t spare = 1;
  while (std::ranges::count(stripe.disks, DiskId{spare}) != 0) ++spare;
  const std::string lost = path_of(stripe.disks[0]);
  io().unplug(lost);
  pool_->members->probe();
  pool_->meta->maintain(3);
  store().log().commit();

  io().reset_counters();
  store().mender().restore(stripe.id, {{0, DiskId{spare}}});
  store().log().commit();
  EXPECT_EQ(io().counters("", "checkpoint/head").bytes_written, 0);

  io().plug(lost);
  pool_->members->probe();
  ASSERT_TRUE(store().mender().needs_sweep(stripe.disks[0]));
  EXPECT_EQ(store().mender().sweep(stripe.disks[0], true).paths.size(), 1);
  EXPECT_GT(io().counters("", "checkpoint/head").bytes_written, 0);
  EXPECT_EQ(shard_files(), 4);
  expect_all_read_back();
}

TEST_F(StoreTest, StripesThatCannotBeSealedAreCommittedAsTailRecords) {
  start();
  io().add_rule({.ops = kSimWrite, .name = "shards/", .fault = SimFault::no_space});
  write(kStripeBytes + 1000);
  store().log().commit();
  EXPECT_THROW(write(kStripeBytes), Error);
  pool_->crash();
  io().clear_rules();
  pool_->open();
  expect_all_read_back();
  EXPECT_EQ(store().table().census().stripes, 1);
}

TEST_F(StoreTest, AFullPoolGivesENOSPCAsPredictedAndEmptiesAgain) {
  start({.disk_bytes = 4 * kMiB});
  const uint64_t predicted = store().log().space().free_bytes;
  try {
    while (store().log().space().live_bytes < 2 * predicted) write(64 * kKiB);
    ADD_FAILURE() << "the pool never filled";
  } catch (const Error& error) {
    EXPECT_EQ(error.code(), ENOSPC);
  }
  EXPECT_GT(store().log().space().live_bytes, predicted * 95 / 100);
  store().log().commit();
  expect_all_read_back();
  release_all();
  write(kMiB);
  expect_all_read_back();
}

TEST_F(StoreTest, AWriterWithoutRoomWaitsForADeleteUnderWay) {
  start({.disk_bytes = 4 * kMiB});
  EXPECT_THROW(for (int i = 0; i < 1000; ++i) write(64 * kKiB), Error);
  std::future<void> writer;
  {
    const SharedLock freeing(store().log().freeing());
    writer = std::async(std::launch::async, [&] {
      std::ignore = store().log().make_room(kStripeBytes, Purpose::user);
    });
    EXPECT_EQ(writer.wait_for(std::chrono::milliseconds(100)), std::future_status::timeout);
    release_all();
  }
  EXPECT_NO_THROW(writer.get());
}

TEST_F(StoreTest, NothingIsFreeWhenNoStripeCanBeWritten) {
  start();
  for (const int disk : {3, 4, 5}) io().unplug(pool_->paths[disk]);
  pool_->members->probe();
  EXPECT_EQ(store().log().space().free_bytes, 0);
}

TEST_F(StoreTest, ASyncDoesNotWaitForAllUnlinksOfALargeDelete) {
  constexpr size_t kStripes = 80;
  start({.shard_bytes = 32 * kKiB, .background = true});
  for (size_t i = 0; i < kStripes; ++i) write(store().log().stripe_capacity());
  store().log().flush();
  release_all();
  // A sync may wait for the first and the last round of unlinks, so the disk hangs between them.
  io().add_rule({.disk = pool_->paths[5],
                 .ops = kSimName,
                 .name = "shards/",
                 .fault = SimFault::hang,
                 .skip = kStripes / 2});
  store().log().sync();
  write(100);
  store().log().sync();
  EXPECT_GT(shard_files(), 0);
  EXPECT_EQ(pool_->members->describe_missing(), "");
  io().clear_rules();
  while (shard_files() > 0) std::this_thread::sleep_for(std::chrono::milliseconds(5));
}

TEST_F(StoreTest, ReadsGoAroundAHungDisk) {
  start({.background = true});
  const Stripe stripe = one_stripe();
  io().add_rule({.disk = path_of(stripe.disks[0]), .ops = kSimRead, .fault = SimFault::hang});
  expect_all_read_back();
  EXPECT_TRUE(pool_->members->disk(stripe.disks[0]));
  io().clear_rules();
}

}  // namespace
}  // namespace mendfs
