// How compaction finds its work, and what it does with short stripes.

#include "fs/jobs/candidates.h"
#include "fs/pool/parts.h"
#include "fs/pool/room.h"
#include "fs/tree/extents.h"
#include "tests/pool/pool_fixture.h"

namespace mendfs {
namespace {

class Compaction : public PoolTest {
 protected:
  static constexpr uint64_t kDrop = kStripeBytes / 16;

  // One short stripe at the end of the file.
  void drip(const std::string& name, uint64_t bytes = kDrop) {
    write(name, bytes, model[name].size());
    pool->store().log().flush();
  }
  uint64_t moved() { return pool->store().log().appended(Purpose::maintenance); }
  uint64_t stripes() { return pool->store().table().census().stripes; }
  size_t extents(const std::string& name) {
    const InodeId id = pool->tree().lookup(kRootInode, name)->id;
    return find_extents(View(pool->meta()), id, 0, kMaxFileBytes).size();
  }
  void punch(const std::string& name, uint64_t length) {
    pool->tree().punch(pool->tree().lookup(kRootInode, name)->id, {0, length});
    std::fill_n(model[name].begin(), length, 0);
  }
};

TEST_F(Compaction, MergesATrickleWhileItGoesOnEachByteOnce) {
  create(6);
  for (int drops = 1; drops <= 64; ++drops) {
    drip("log");
    pool->tick();
    while (pool->parts().compactor.step()) pool->store().log().flush();
    EXPECT_EQ(moved(), drops / 16 * kStripeBytes);
  }
  settle();
  EXPECT_EQ(moved(), 64 * kDrop);
  expect_healthy();
}

TEST_F(Compaction, MergesTheStripesOfAFileNextToEachOther) {
  create(6);
  for (int drops = 0; drops < 16; ++drops) drip(drops % 2 == 0 ? "a" : "b");
  settle();
  pool->store().log().flush();
  EXPECT_EQ(stripes(), 1);
  EXPECT_EQ(extents("a"), 1);
  EXPECT_EQ(extents("b"), 1);
  expect_healthy();
}

TEST_F(Compaction, MergesNoByteAgainAtLeisure) {
  create(6);
  uint64_t merged = 0;
  for (int drops = 1; drops <= 120; ++drops) {
    drip("log", kStripeBytes / 128);
    settle();
    if (drops % 40 != 0) continue;
    pool->store().log().flush();
    merged += moved();
    close();
    open();
  }
  EXPECT_LE(merged, model["log"].size());
  EXPECT_LT(stripes(), 40);
}

// These stripes are too long to count as short, and nearly half of their room is padding.
TEST_F(Compaction, PaddingTakesNeitherFreeNorReservedRoom) {
  constexpr uint64_t kPiece = kStripeBytes / 2 + kBlockBytes;
  create(6, "4+2", 4 * kMiB);
  write("reserved", 0);
  const uint64_t reserved = round_down(pool->store().log().space().free_bytes / 3, kPiece);
  pool->tree().allocate(pool->tree().lookup(kRootInode, "reserved")->id, {0, reserved}, true);
  for (uint64_t left = pool->store().log().space().free_bytes; left > 0;) {
    const uint64_t bytes = std::min(left, kPiece);
    drip("free", bytes);
    left -= bytes;
  }
  fill();
  for (uint64_t done = 0; done < reserved; done += kPiece) {
    drip("reserved", kPiece);
    EXPECT_EQ(reservations_uncovered(pool->store()), 0);
    if (done == 4 * kPiece) crash();  // The next mount must find the padded stripes by itself.
  }
  fill();
  const uint64_t before = moved();
  EXPECT_THROW(write("more", kMiB), Error);
  EXPECT_EQ(moved(), before) << "a refusal rewrites nothing in vain";
  std::erase_if(model, [](const auto& file) { return file.second.empty(); });
  expect_healthy();
}

TEST_F(Compaction, ComesToRest) {
  create(6);
  put_stripes("a", 3);
  punch("a", kStripeBytes / 2);
  for (int drops = 0; drops < 20; ++drops) drip("log");
  settle();
  EXPECT_GT(moved(), kStripeBytes);
  pool->store().log().commit();
  settle();
  io->reset_counters();
  for (int ticks = 0; ticks < 10; ++ticks) EXPECT_FALSE(pool->tick());
  EXPECT_EQ(io->counters().changes, 0);
  EXPECT_EQ(io->counters("", "shards/").reads, 0);
}

TEST_F(Compaction, SearchesTheTableOnlyIfItHasMissedChanges) {
  const auto listed = [&] {
    Candidates candidates(pool->store(), pool->parts().logbook.history().user_bytes);
    candidates.take_news();
    const size_t known = candidates.sparse(1).size();
    const uint64_t version = candidates.version();
    candidates.search(0.5);
    return std::tuple(known, candidates.version() != version, candidates.sparse(1).size());
  };
  create(6);
  settle();
  put_stripes("a", 4);
  put_stripes("b", 4);
  settle();
  punch("a", kStripeBytes / 2);
  close();
  open();
  EXPECT_EQ(listed(), std::tuple(1, false, 1));

  // As a release would that keeps no list.
  punch("b", kStripeBytes / 2);
  pool->store().log().commit();
  crash();
  EXPECT_EQ(listed(), std::tuple(0, true, 2));
  settle();
  EXPECT_EQ(moved(), kStripeBytes);
  expect_healthy();
}

}  // namespace
}  // namespace mendfs
