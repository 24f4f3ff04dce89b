#include "tests/meta/meta_pool.h"
#include "tests/support/seed.h"

namespace mendfs {
namespace {

void lose_replicas(MetaPool& pool) {
  for (const std::string& disk : pool.paths) pool.remove_files(disk, "meta");
}

void put_many(MetaPool& pool, std::mt19937_64& random, int count, uint64_t keys) {
  for (int i = 0; i < count; ++i) {
    pool.put(fmt::format("k{:06}", random() % keys), fmt::format("{:x}{:x}", random(), random()));
  }
  pool.meta->commit();
}

uint64_t checkpoint_bytes(const MetaPool& pool) {
  uint64_t bytes = 0;
  for (const std::string& name : pool.io->files("/disk3", "checkpoint/")) {
    bytes += pool.io->contents("/disk3", name).size();
  }
  return bytes;
}

TEST(Checkpoint, FollowsRandomChangesCrashesAndAbsences) {
  auto random = seeded_random();
  MetaPool pool(5, random());
  for (int round = 0; round < 40; ++round) {
    const std::string& away = pool.paths[3 + random() % 2];
    if (round % 7 == 3) pool.io->unplug(away);
    put_many(pool, random, static_cast<int>(random() % 300), 2000);
    for (uint64_t left = random() % 60; left > 0; --left) {
      pool.erase(fmt::format("k{:06}", random() % 2000));
    }
    pool.meta->commit();
    if (random() % 3 != 0) pool.meta->tend_checkpoint();
    if (round % 7 == 3) pool.io->plug(away);
    if (round % 7 == 3 || random() % 4 == 0) {
      pool.crash();
      pool.mount();
    }
    if (round % 8 != 7) continue;
    pool.unmount();
    lose_replicas(pool);
    for (const std::string& disk : pool.paths) {
      if (disk != away) pool.remove_files(disk, "checkpoint/");
    }
    pool.mount();
    ASSERT_TRUE(pool.matches()) << round;
    pool.meta->maintain(3);
    pool.meta->tend_checkpoint();
    ASSERT_EQ(pool.problems(), "");
  }
}

TEST(Checkpoint, CostsWhatHasChangedAlsoAfterACrash) {
  auto random = seeded_random();
  MetaPool pool(4);
  for (int i = 0; i < 10; ++i) put_many(pool, random, 2000, 1000000);
  pool.meta->tend_checkpoint();
  ASSERT_GT(checkpoint_bytes(pool), 300 * kKiB);
  pool.io->reset_counters();
  for (int round = 0; round < 10; ++round) {
    put_many(pool, random, 20, 1000000);
    if (round == 5) {
      pool.crash();
      pool.mount();
      pool.mount();
    }
    pool.meta->tend_checkpoint();
  }
  EXPECT_LT(pool.io->counters("/disk3", "checkpoint").bytes_written, 24 * kKiB);
  pool.io->reset_counters();
  EXPECT_FALSE(pool.meta->checkpoint_due());
  pool.meta->tend_checkpoint();
  EXPECT_EQ(pool.io->counters().changes, 0);
}

TEST(Checkpoint, WithNothingNewIsWrittenOnlyWhereItIsMissing) {
  auto random = seeded_random();
  MetaPool pool(5);
  put_many(pool, random, 100, 1000);
  pool.unmount();
  pool.remove_files("/disk4", "checkpoint/");
  pool.mount();
  pool.io->reset_counters();
  pool.meta->tend_checkpoint();
  EXPECT_EQ(pool.io->counters("/disk3", "checkpoint").bytes_written, 0);
  EXPECT_EQ(pool.io->contents("/disk4", "checkpoint/head"),
            pool.io->contents("/disk3", "checkpoint/head"));
  EXPECT_EQ(pool.meta->checkpoint_state().holders.size(), 5);
  EXPECT_EQ(pool.problems(), "");
}

TEST(Checkpoint, ComesDueBeforeLargeValuesFillTheMemory) {
  MetaPool pool(3);
  pool.meta->tend_checkpoint();
  for (int i = 0; i < 300; ++i) {
    if (i == 200) {
      EXPECT_FALSE(pool.meta->checkpoint_due());
    }
    pool.put("x" + std::to_string(i), std::string(64 * kKiB, 'x'));
    if (i % 10 == 9) pool.meta->commit();
  }
  EXPECT_TRUE(pool.meta->checkpoint_due());
}

TEST(Checkpoint, ShrinksWithTheMetadata) {
  auto random = seeded_random();
  MetaPool pool(4);
  put_many(pool, random, 5000, 1000000);
  pool.meta->tend_checkpoint();
  while (!pool.model.empty()) pool.erase(std::string(pool.model.begin()->first));
  pool.meta->commit();
  pool.meta->tend_checkpoint();
  EXPECT_LT(checkpoint_bytes(pool), kKiB);
}

TEST(Checkpoint, ItsCopiesHealEachOther) {
  auto random = seeded_random();
  MetaPool pool(4);
  put_many(pool, random, 3000, 1000000);
  pool.unmount();
  lose_replicas(pool);
  for (size_t i = 0; i < pool.paths.size(); ++i) {
    for (const std::string& name : pool.io->files(pool.paths[i], "checkpoint/")) {
      const size_t size = pool.io->contents(pool.paths[i], name).size();
      // In one piece of all, and in the index.
      if (size > 0) pool.io->flip_bit(pool.paths[i], name, 10 + i);
      if (size > 0) pool.io->flip_bit(pool.paths[i], name, size - 1 - i);
    }
  }
  pool.mount();
  EXPECT_TRUE(pool.matches());
  EXPECT_NE(pool.problems().find("/disk3: its checkpoint is damaged"), std::string::npos);
  pool.meta->verify(true);
  EXPECT_EQ(pool.problems(), "");
}

TEST(Checkpoint, APowerCutLeavesTheOldOneOrTheNew) {
  auto random = seeded_random();
  for (uint64_t changes = 0;; changes += 1 + random() % 5) {
    MetaPool pool(3, random());
    put_many(pool, random, 50, 100);
    pool.meta->tend_checkpoint();
    const Contents before = pool.model;
    put_many(pool, random, 50, 100);
    const bool done =
        pool.survives(changes, SimLoss::random, [&] { pool.meta->tend_checkpoint(); });
    pool.crash();
    pool.open();
    ASSERT_EQ(pool.problems(), "") << changes;
    lose_replicas(pool);
    EXPECT_TRUE(fails_with(EIO, "up to date", [&] { pool.open(); }));
    pool.open(true);
    ASSERT_TRUE(pool.matches() || (!done && contents_of(*pool.meta) == before)) << changes;
    if (done) return;
  }
}

TEST(Checkpoint, TakesOverWhenAllReplicasDieInUse) {
  MetaPool pool(7);
  pool.commit_some(3);
  pool.meta->checkpoint();
  pool.commit_some(3);
  for (const char* disk : {"/disk0", "/disk1"}) pool.io->unplug(disk);
  pool.members->probe();
  pool.io->add_rule({.disk = "/disk2", .name = "meta"});
  EXPECT_THROW(pool.commit_some(1), Error);
  EXPECT_GT(pool.meta->maintain(3), 0);
  pool.commit_some(1);
  pool.meta->maintain(3);
  pool.crash();
  pool.open();
  EXPECT_TRUE(pool.matches());
  EXPECT_EQ(pool.meta->replicas().size(), 3);
}

}  // namespace
}  // namespace mendfs
