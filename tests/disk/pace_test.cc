#include "fs/disk/pace.h"

#include "fs/disk/label.h"
#include "tests/disk/sim_pool.h"

namespace mendfs {
namespace {

using namespace std::chrono_literals;

// A disk on a time line of its own.
struct Timed {
  // Rounds of `depth` requests, which share the disk and end together.
  Pace::Reading serve(int rounds, int depth, Clock::duration each, uint64_t bytes,
                      Clock::duration rest = {}) {
    for (int round = 0; round < rounds; ++round) {
      const Clock::time_point asked = now + rest;
      now = asked + depth * each;
      for (int i = 0; i < depth; ++i) pace.note({asked, now, bytes});
    }
    return pace.read();
  }

  Pace pace;
  Clock::time_point now{1h};
};

Pace::Reading brisk_until(Clock::time_point end) {
  Timed disk{.now = end - 1s};
  return disk.serve(100, 1, 10ms, kBlockBytes);
}

bool is_slow_beside_a_brisk_one(const Pace::Reading& disk) {
  return lags_behind(disk, {brisk_until(disk.last_answer)});
}

TEST(Pace, OneRequestASecondIsSlow) {
  EXPECT_TRUE(is_slow_beside_a_brisk_one(Timed().serve(8, 1, 1s, kBlockBytes)));
  EXPECT_TRUE(is_slow_beside_a_brisk_one(Timed().serve(8, 1, 1s, kBlockBytes, 2s)));
  EXPECT_TRUE(is_slow_beside_a_brisk_one(Timed().serve(4, 1, 16s, 16 * kMiB)));
}

TEST(Pace, AFastPastDoesNotHideIt) {
  Timed disk;
  disk.serve(1000, 1, 80ms, 16 * kMiB);
  EXPECT_TRUE(is_slow_beside_a_brisk_one(disk.serve(30, 1, 1s, kBlockBytes)));
}

TEST(Pace, ADeepQueueOfLargeRequestsIsNot) {
  Timed disk;
  for (int round = 0; round < 20; ++round) {
    EXPECT_FALSE(is_slow_beside_a_brisk_one(disk.serve(1, 8, 2s, 16 * kMiB)));
  }
}

TEST(Pace, SpinningUpIsNot) {
  EXPECT_FALSE(is_slow_beside_a_brisk_one(Timed().serve(20, 1, 15s, kBlockBytes, 5s)));
}

TEST(Pace, EqualLoadIsNot) {
  const Pace::Reading small = Timed().serve(40, 1, 1s, kBlockBytes);
  const Pace::Reading large = Timed().serve(8, 1, 5s, 4 * kMiB);
  EXPECT_FALSE(lags_behind(small, {small, small}));
  EXPECT_FALSE(lags_behind(small, {large, large}));
  EXPECT_FALSE(lags_behind(small, {small, small, brisk_until(small.last_answer)}));
}

TEST(Pace, PeersCountOnlyForWhatTheyDidMeanwhile) {
  const Pace::Reading late = Timed().serve(8, 1, 1s, kBlockBytes);
  Timed peer{.now = late.in_debt_since - 2s};
  EXPECT_FALSE(lags_behind(late, {peer.serve(100, 1, 10ms, kBlockBytes)}));
  EXPECT_FALSE(is_comparable(late, peer.serve(2, 1, 10ms, kBlockBytes, 3s)));
  EXPECT_TRUE(lags_behind(late, {peer.serve(6, 1, 10ms, kBlockBytes)}));
}

TEST(Pace, ADiskThatSpinsUpWakesTheOthersButNoSpare) {
  SimPool pool(4);
  pool.options.disk.run_inline = false;
  Members::create(pool.paths, pool.options)->set_role(SimPool::id(3), Role::spare);
  pool.members = Members::open(pool.paths, pool.options);
  pool.io->add_rule({.ops = kSimRead, .fault = SimFault::hang});
  const Ticket read = pool.members->disk(SimPool::id(0))->submit(Priority::foreground, [](auto& d) {
    read_label(d);
  });
  const auto asked = [&](int disk) { return pool.io->counters(pool.paths[disk]).faults > 0; };
  for (int waits = 0; !asked(1) || !asked(2); ++waits) {
    ASSERT_LT(waits, 200);
    ASSERT_FALSE(read.ready_within(50ms));
  }
  pool.io->clear_rules();
  read.wait();
  EXPECT_FALSE(asked(3));
  EXPECT_EQ(pool.online(), 4);
}

TEST(Pace, TheFilesOfALostDiskAreClosed) {
  SimPool pool(2);
  pool.members = Members::create(pool.paths, pool.options);
  const auto disk = pool.members->disk(SimPool::id(0));
  std::unique_ptr<File> file;
  disk->submit(Priority::foreground,
               [&](Directory& directory) {
                 file = directory.open(kFirstLabelFile, OpenMode::read, Caching::buffered);
               })
      .wait();
  EXPECT_GT(file->size(), 0);
  disk->take_offline("lost");
  EXPECT_TRUE(fails_with(EIO, "offline", [&] { file->size(); }));
}

}  // namespace
}  // namespace mendfs
