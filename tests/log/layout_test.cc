#include "fs/shard/layout.h"

#include <gtest/gtest.h>

#include <algorithm>
#include <set>

#include "base/error.h"
#include "fs/log/placement.h"
#include "fs/shard/shard_file.h"
#include "tests/support/seed.h"

namespace mendfs {
namespace {

StripeLayout layout_of(const char* spec, uint32_t length) {
  const auto scheme = std::make_shared<Scheme>(CodeId{1}, Code::from_spec(spec));
  return {scheme->shape(StripeId{7}, length), scheme};
}

TEST(Layout, BandedPiecesTileTheDataCellsAndChangeDisks) {
  auto random = seeded_random();
  for (int round = 0; round < 20; ++round) {
    StripeLayout layout = layout_of("st:k=4,m=2,alpha=8", 1 + random() % (64 * kMiB));
    layout.stripe.piece_bytes = std::min<uint32_t>(layout.stripe.cell_bytes, 512 * kKiB);
    std::set<std::pair<Slot, uint32_t>> seen;
    uint32_t offset = 0;
    int last_shard = -1;
    while (offset < layout.scheme->padded(layout.stripe.length)) {
      const Piece piece = layout.piece_at(offset);
      ASSERT_EQ(piece.start, offset);
      ASSERT_EQ(layout.piece_at(offset + piece.band.length - 1).start, offset);
      ASSERT_LE(piece.band.end(), layout.stripe.cell_bytes);
      ASSERT_TRUE(seen.emplace(piece.cell, piece.band.offset).second);
      ASSERT_NE(std::exchange(last_shard, layout.scheme->shard_of(piece.cell)),
                layout.scheme->shard_of(piece.cell));
      offset += piece.band.length;
    }
    EXPECT_EQ(offset, 32 * layout.stripe.cell_bytes);
  }
}

TEST(Layout, SlicesFillOneShardAfterAnother) {
  auto random = seeded_random();
  for (int round = 0; round < 20; ++round) {
    const StripeLayout layout = layout_of("st:k=4,m=2,alpha=8", 1 + random() % (128 * kMiB));
    for (uint32_t offset = 0; offset < 4 * layout.body_bytes();) {
      const Piece slice = layout.slice_at(offset);
      ASSERT_EQ(slice.start, offset);
      ASSERT_EQ(layout.slice_at(offset + slice.band.length - 1).start, offset);
      ASSERT_EQ(slice.cell * layout.stripe.cell_bytes + slice.band.offset, offset);
      ASSERT_LE(slice.band.end(), layout.stripe.cell_bytes);
      offset += slice.band.length;
    }
  }
}

TEST(Layout, RefusesARecordThatDoesNotFitItsCode) {
  StripeLayout layout = layout_of("rs:k=2,m=1", 100000);
  layout.stripe.cell_bytes += kBlockBytes;
  EXPECT_THROW(StripeLayout(layout.stripe, layout.scheme), Error);
}

TEST(StripeRecord, RoundTripsAndRefusesEveryTruncation) {
  Stripe stripe = layout_of("rs:k=2,m=1", 100000).stripe;
  stripe.disks = {DiskId{3}, DiskId{}, DiskId{1}};
  stripe.missing = 2;
  const std::string record = encode_stripe(stripe);
  EXPECT_EQ(encode_stripe(decode_stripe(stripe.id, record)), record);
  for (size_t length = 0; length < record.size(); ++length) {
    EXPECT_THROW(decode_stripe(stripe.id, record.substr(0, length)), Error);
  }
}

TEST(ShardHeader, IdentifiesItsShardAndNoticesAnyChangedByte) {
  const std::string bytes = encode_shard_header(shard_header({9}, layout_of("rs:k=2,m=1", 5), 2));
  const ShardHeader header = decode_shard_header(bytes);
  EXPECT_EQ(header.pool, PoolId{9});
  EXPECT_EQ((ShardName{header.stripe, header.shard}.path()), "shards/0/0000000000000007.2");
  for (size_t at = 0; at < bytes.size(); ++at) {
    std::string changed = bytes;
    changed[at] ^= 1;
    EXPECT_THROW(decode_shard_header(changed), Error);
  }
}

TEST(Placement, DepthIsLimitedByTheSmallDisksOnly) {
  EXPECT_EQ(stripe_depth({10, 10, 10}, 3), 10);
  EXPECT_EQ(stripe_depth({100, 10, 10}, 3), 10);
  EXPECT_EQ(stripe_depth({100, 10, 10}, 2), 20);
  EXPECT_EQ(stripe_depth({10, 10, 20, 20, 30, 30, 40, 40}, 6), 30);
  EXPECT_EQ(stripe_depth({10, 10}, 3), 0);
}

TEST(Placement, UnequalDisksRunOutTogether) {
  constexpr uint64_t kShard = 1000;
  std::vector<uint64_t> rooms{100, 100, 200, 200, 300, 300, 400, 400};
  for (uint64_t& room : rooms) room *= kShard;
  uint64_t stripes = 0;
  for (;; ++stripes) {
    const auto chosen = choose_disks(rooms, 6, stripes);
    ASSERT_EQ(std::set(chosen.begin(), chosen.end()).size(), 6);
    if (std::ranges::any_of(chosen, [&](size_t disk) { return rooms[disk] < kShard; })) break;
    for (const size_t disk : chosen) rooms[disk] -= kShard;
  }
  EXPECT_GE(stripes, 297);
}

}  // namespace
}  // namespace mendfs
