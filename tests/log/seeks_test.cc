// What spares a hard disk its seeks: long runs, streams kept apart, and disks kept busy.

#include <algorithm>
#include <future>
#include <map>
#include <set>
#include <thread>

#include "fs/log/lanes.h"
#include "tests/log/store_fixture.h"

namespace mendfs {
namespace {

using Seeks = StoreTest;
constexpr uint64_t kWriteBytes = 64 * kKiB;

TEST_F(Seeks, StreamsSmallFilesAndMaintenanceGetStripesOfTheirOwn) {
  start({.shard_bytes = 256 * kKiB});
  std::map<StripeId, std::set<uint64_t>> writers;
  constexpr uint64_t kSmall = 100;
  constexpr uint64_t kMaintenance = 101;
  for (uint64_t round = 0; round < 40; ++round) {
    for (const uint64_t writer : {uint64_t{1}, uint64_t{2}, uint64_t{3}, kSmall, kMaintenance}) {
      const size_t first = written_.size();
      if (writer == kSmall) {
        write(3000, {1000 + round, 0});
      } else {
        write(kWriteBytes, {writer, round * kWriteBytes},
              writer == kMaintenance ? Purpose::maintenance : Purpose::user);
      }
      // A stream's first write cannot be told from a small file.
      for (size_t i = first; round > 0 && i < written_.size(); ++i) {
        writers[written_[i].place.stripe].insert(writer);
      }
    }
    if (round % 16 == 15) store().log().commit();
  }
  for (const auto& [stripe, in_it] : writers) EXPECT_EQ(in_it.size(), 1) << raw(stripe);
  store().log().commit();
  pool_->crash();
  pool_->open();
  expect_all_read_back();
  EXPECT_TRUE(store().mender().check_counters(false));
}

TEST(Lanes, SlowStreamsShareOneAndFastOnesDoNot) {
  Lanes lanes;
  Clock::time_point now;
  std::map<uint64_t, Lane> last;
  for (uint64_t tick = 0; tick < 300; ++tick, now += std::chrono::milliseconds(100)) {
    for (const uint64_t file : {1, 2})
      last[file] = lanes.choose({file, tick * 50'000}, 50'000, now);
    for (const uint64_t file : {3, 4}) last[file] = lanes.choose({file, tick * 8'000}, 8'000, now);
  }
  EXPECT_EQ(std::set({last[1], last[2], last[3]}).size(), 3);
  EXPECT_EQ(last[3], kSharedLane);
  EXPECT_EQ(last[4], kSharedLane);
}

TEST_F(Seeks, FilesThatFollowEachOtherShareAStripe) {
  start({.shard_bytes = kMiB});
  for (uint64_t file = 1; file <= 10; ++file) {
    for (uint64_t part = 0; part < file % 5 + 1; ++part)
      write(kWriteBytes, {file, part * kWriteBytes});
  }
  for (const Written& one : written_) EXPECT_EQ(one.place.stripe, written_[0].place.stripe);
}

TEST_F(Seeks, AFileWithinOneShardOutlivesAllOtherDataDisks) {
  start();
  for (int file = 0; file < 4; ++file) write(kStripeBytes / 4);
  store().log().flush();
  const Stripe stripe = store().table().stripes({}, 1).at(0).stripe;
  for (const int shard : {0, 1, 3, 4, 5}) {
    io().add_rule({.disk = path_of(stripe.disks[shard]), .ops = kSimRead, .name = "shards/"});
  }
  EXPECT_TRUE(read(written_[2].place, Access::sequential) == written_[2].bytes);
  EXPECT_EQ(io().counters().faults, 0);
}

TEST_F(Seeks, APoolWithoutTheFeatureGetsStripesThatFormatOneCanRead) {
  start({.fill_by_shard = false});
  const Stripe stripe = one_stripe();
  EXPECT_EQ(stripe.piece_bytes, stripe.cell_bytes);
  io().unplug(path_of(stripe.disks[1]));
  expect_all_read_back();
}

TEST_F(Seeks, ADegradedReaderFetchesNoMoreThanTheStripeHolds) {
  start();
  const Stripe stripe = one_stripe();
  for (int lost = 0; lost < 4; ++lost) {
    const std::string path = path_of(stripe.disks[lost]);
    pool_->close();
    io().unplug(path);
    pool_->open(true);
    io().reset_counters();
    EXPECT_TRUE(read(written_[0].place, Access::sequential) == written_[0].bytes);
    EXPECT_EQ(io().counters("", "shards/").bytes_read, kStripeBytes + 5 * kBlockBytes) << lost;
    pool_->close();
    io().plug(path);
    pool_->open(true);
  }
}

TEST_F(Seeks, ARebuildReadsAtMostThreeRunsOfEachHelperAndSyncsInBatches) {
  start({.shard_bytes = 2 * kMiB});
  for (int i = 0; i < 16; ++i) write(kMiB);
  store().log().flush();
  for (int shard = 0; shard < 6; ++shard) {
    std::vector<Draft> drafts;
    io().reset_counters();
    for (const StripeUse& use : store().table().stripes({}, 2)) {
      io().set_contents(path_of(use.stripe.disks[shard]), ShardName{use.stripe.id, shard}.path(),
                        "");
      store().mender().verify(use.stripe.id, true);
      store().mender().take_damaged();
      io().reset_counters();
      drafts.push_back(store().mender().draft(use.stripe.id, {{shard, use.stripe.disks[shard]}}));
      EXPECT_LE(io().counters("", "shards/").reads, 5 * (1 + 3));
      EXPECT_EQ(io().counters("", "shards").syncs, 0);
    }
    for (const RestoreResult& result : store().mender().publish(drafts)) {
      EXPECT_EQ(result.restored, shard_bit(shard));
    }
  }
  store().log().commit();
  pool_->crash();
  pool_->open();
  for (const StripeUse& use : store().table().stripes({}, 2)) {
    const StripeReport report = store().mender().verify(use.stripe.id, false);
    EXPECT_EQ(report.damaged | report.unreachable, 0);
  }
}

// The commit is of the moment of its cut, though its stripe dies before it is sealed.
TEST_F(Seeks, WritersGoOnWhileACommitWaitsForItsShards) {
  start({.background = true});
  io().add_rule({.ops = kSimWrite, .name = "shards/", .fault = SimFault::hang});
  write(1000);
  auto flushed = std::async(std::launch::async, [&] { store().log().flush(); });
  while (io().counters().faults == 0) std::this_thread::sleep_for(std::chrono::milliseconds(1));

  const std::vector<Written> committed = written_;
  release_all();
  write(500);
  EXPECT_EQ(flushed.wait_for(std::chrono::seconds(0)), std::future_status::timeout);
  io().clear_rules();
  flushed.get();
  const auto copy = io().snapshot(true);

  store().log().commit();
  EXPECT_TRUE(store().mender().check_counters(false));
  pool_->crash();
  pool_->open();
  expect_all_read_back();
  EXPECT_TRUE(store().mender().check_counters(false));
  EXPECT_EQ(store().log().space().live_bytes, 500);

  pool_->close();
  pool_->io = copy;
  pool_->open();
  EXPECT_TRUE(store().mender().check_counters(false));
  // The timer may have committed once more before the copy was made.
  if (store().log().space().live_bytes != 500) {
    EXPECT_EQ(store().log().space().live_bytes, 1000);
    written_ = committed;
  }
  expect_all_read_back();
}

}  // namespace
}  // namespace mendfs
