// Restoring and reading with more than one disk down.

#include <cstring>

#include "codec/algebra/construction.h"
#include "tests/log/store_fixture.h"

namespace mendfs {
namespace {

class Losses : public StoreTest {
 protected:
  static constexpr int kRows = 16;
  static constexpr int kData = 8;

  void seal() {
    start({.spec = "st:k=8,m=4,alpha=16", .shard_bytes = 2 * kBlockBytes * kRows});
    write(2 * kBlockBytes * kData * kRows);
    store().log().flush();
    stripe_ = store().table().stripes({}, 1).at(0).stripe;
  }

  void lose(std::initializer_list<int> shards) {
    for (const int shard : shards)
      io().set_contents(path(shard), ShardName{stripe_.id, shard}.path(), "");
    store().mender().verify(stripe_.id, true);
    store().mender().take_damaged();
    io().reset_counters();
  }

  // Returns the cells that it took.
  uint64_t restore(std::initializer_list<int> shards) {
    std::vector<ShardMove> moves;
    ShardSet all = 0;
    for (const int shard : shards) {
      moves.push_back({shard, stripe_.disks[shard]});
      all |= shard_bit(shard);
    }
    EXPECT_EQ(store().mender().restore(stripe_.id, moves).restored, all);
    EXPECT_EQ(store().table().stripes({}, 1).at(0).stripe.digests, stripe_.digests);
    uint64_t cells = 0;
    for (int shard = 0; shard < std::ssize(stripe_.disks); ++shard) {
      if (bytes_read(shard) > 0) cells += (bytes_read(shard) - kBlockBytes) / stripe_.cell_bytes;
    }
    return cells;
  }

  std::vector<Slot> plan_for_first_two() {
    return store()
        .table()
        .code(stripe_.code)
        ->decode_plan(cells_of_shards(0, 2, kRows), 0)
        ->reads();
  }
  std::string path(int shard) { return path_of(stripe_.disks[shard]); }
  uint64_t bytes_read(int shard) { return io().counters(path(shard), "shards/").bytes_read; }

  Stripe stripe_;
};

TEST_F(Losses, TwoShardsComeFromOneReadOfTheirPlan) {
  seal();
  lose({0, 1});
  EXPECT_EQ(restore({0, 1}), plan_for_first_two().size());
  EXPECT_EQ(plan_for_first_two().size(), 96);
  expect_all_read_back();
}

TEST_F(Losses, RotAndAReadErrorInMidPlanChangeThePlan) {
  seal();
  lose({0, 1});
  const Slot rotten = plan_for_first_two().back();
  flip(stripe_, static_cast<int>(rotten / kRows),
       kBlockBytes + uint64_t{rotten % kRows} * stripe_.cell_bytes);
  io().add_rule({.disk = path(2), .ops = kSimRead, .name = "shards/", .skip = 1});
  restore({0, 1});
  EXPECT_GT(io().counters().faults, 0);
  EXPECT_EQ(store().mender().disk_errors()[stripe_.disks[rotten / kRows]].checksum, 1);
  expect_all_read_back();
}

TEST_F(Losses, ASlowHelperIsSparedUntilItIsNeeded) {
  seal();
  pool_->members->disk(stripe_.disks[5])->set_slow(true);
  lose({0});
  EXPECT_LT(restore({0}), kData * kRows * 3 / 4);
  EXPECT_EQ(bytes_read(5), 0);

  lose({0, 1, 2});
  io().add_rule({.disk = path(3), .ops = kSimRead, .name = "shards/"});
  restore({0, 1, 2});
  EXPECT_GT(bytes_read(5), 0);
  expect_all_read_back();
}

// These two are in different groups, so their plan has many seeks.
TEST_F(Losses, AShortStripeIsDecodedPlainly) {
  constexpr uint64_t kShardBytes = 16 * kBlockBytes * kRows;
  start({.spec = "st:k=8,m=4,alpha=16", .shard_bytes = kShardBytes});
  for (const uint64_t shard_bytes : {kShardBytes, kShardBytes / 16}) {
    release_all();
    for (int shard = 0; shard < kData; ++shard) write(shard_bytes);
    store().log().flush();
    stripe_ = store().table().stripes({}, 1).at(0).stripe;
    lose({0, 5});
    EXPECT_EQ(restore({0, 5}) == kData * kRows, shard_bytes < kShardBytes);
  }
}

// Their stripes do not fit the memory together, and each lost cell takes most of its stripe.
TEST_F(Losses, ManyReadersKeepWhatTheyHaveDecoded) {
  constexpr uint32_t kCellBytes = 32 * kKiB;
  constexpr uint32_t kLength = kData * kRows * kCellBytes;
  constexpr int kReaders = 14;
  start({.spec = "st:k=8,m=4,alpha=16",
         .shard_bytes = uint64_t{kRows} * kCellBytes,
         .memory = {MemoryLimit::kLeastBytes}});
  for (uint64_t bytes = 0; bytes < uint64_t{kReaders} * kLength; bytes += kMiB) write(kMiB);
  store().log().flush();
  pool_->close();
  for (const size_t disk : {8, 9, 10, 11}) io().unplug(pool_->paths[disk]);
  pool_->open(true);

  io().reset_counters();
  for (uint32_t offset = 0; offset < kLength; offset += kCellBytes) {
    for (size_t reader = 0; reader < kReaders; ++reader) {
      const Written& one = written_.at((reader * kLength + offset) / kMiB);
      const auto bytes = read({one.place.stripe, offset, kCellBytes}, Access::sequential);
      ASSERT_EQ(std::memcmp(bytes.data(), &one.bytes[offset % kMiB], kCellBytes), 0);
    }
  }
  EXPECT_LT(io().counters("", "shards/").bytes_read, uint64_t{3} * kReaders * kLength);
}

}  // namespace
}  // namespace mendfs
