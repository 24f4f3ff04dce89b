#include <atomic>
#include <thread>

#include "tests/meta/meta_pool.h"
#include "tests/support/seed.h"

namespace mendfs {
namespace {

using Ids = std::vector<DiskId>;

std::string random_key(std::mt19937_64& random, size_t least) {
  std::string key(least + random() % 4, 0);
  for (char& byte : key) byte = std::string_view("\0ab\xff", 4)[random() % 4];
  return key;
}

TEST(View, AgreesWithAMap) {
  auto random = seeded_random();
  MetaPool pool;
  for (int step = 0; step < 2000; ++step) {
    const std::string key = random_key(random, 1);
    if (random() % 3 == 0) {
      pool.erase(key);
    } else {
      pool.put(key, std::string(random() % 1500, static_cast<char>(step)));
    }
    if (random() % 20 == 0) pool.meta->commit();

    const std::string prefix = random_key(random, 0);
    const std::string from = random_key(random, 0);
    Contents expected(pool.model.lower_bound(from), pool.model.end());
    std::erase_if(expected, [&](const auto& item) { return !item.first.starts_with(prefix); });
    ASSERT_TRUE(contents_of(*pool.meta, prefix, from) == expected) << step;
    const std::string other = random_key(random, 1);
    ASSERT_EQ(View(*pool.meta).get(other),
              pool.model.contains(other) ? std::optional(pool.model[other]) : std::nullopt);
  }
}

TEST(Txn, AnExceptionUndoesIt) {
  MetaPool pool;
  pool.put("a", "1");
  pool.meta->commit();
  pool.put("b", "2");
  const size_t dirty = pool.meta->dirty_bytes();
  std::string undone;
  EXPECT_TRUE(fails_with(EEXIST, "", [&] {
    pool.meta->commit([&](Txn& txn) {
      txn.erase("a");
      txn.put("b", "3");
      txn.put("c", "4");
      txn.put("c", "5");
      txn.on_rollback([&] { undone += "first"; });
      txn.on_rollback([&] { undone += "second"; });
      fail(EEXIST, "stop");
    });
  }));
  EXPECT_TRUE(pool.matches());
  EXPECT_EQ(undone, "secondfirst");
  EXPECT_EQ(pool.meta->dirty_bytes(), dirty);
}

TEST(Commit, ASmallOneSyncsEachReplicaOnce) {
  MetaPool pool;
  pool.commit_some(1);
  pool.io->reset_counters();
  pool.commit_some(10);
  pool.meta->commit();
  EXPECT_EQ(pool.meta->maintain(3), 0);
  EXPECT_EQ(pool.io->counters().syncs, 30);
  EXPECT_EQ(pool.meta->dirty_bytes(), 0);
}

TEST(Commit, LargeValuesComeAndGoInLittleSpace) {
  MetaPool pool(3, 1, true);
  for (int round = 0; round < 8; ++round) {
    pool.commit_some(1, kMiB);
    pool.erase(std::string(pool.model.begin()->first));
  }
  pool.meta->commit();
  EXPECT_EQ(pool.meta->replicas().size(), 3);
  pool.close();
  EXPECT_LT(pool.io->used_bytes("/disk0"), 256 * kKiB);
}

TEST(Commit, AReplicaThatFailsIsDroppedAndReplaced) {
  MetaPool pool;
  pool.io->add_rule({.disk = "/disk1", .ops = kSimSyncFile, .name = ".log", .times = 1});
  pool.commit_some(3);
  EXPECT_EQ(pool.members->replica_set().disks, (Ids{DiskId{1}, DiskId{3}}));
  EXPECT_EQ(pool.meta->take_problems().at(0).disk, DiskId{2});
  EXPECT_GT(pool.meta->maintain(3), 0);
  EXPECT_TRUE(pool.io->files("/disk1", "meta").empty());
  pool.crash();
  pool.io->unplug("/disk0");
  pool.io->unplug("/disk2");
  pool.open();
  EXPECT_TRUE(pool.matches());
}

TEST(Commit, ChangesOutliveAFailureOfEveryReplica) {
  MetaPool pool;
  pool.put("kept", "1");
  pool.put("erased", "2");
  pool.io->add_rule({.ops = kSimSyncFile});
  EXPECT_TRUE(fails_with(EIO, "no replica", [&] { pool.meta->commit(); }));
  EXPECT_TRUE(fails_with(EIO, "no replica", [&] { pool.meta->commit(); }));
  EXPECT_TRUE(pool.matches());
  pool.erase("erased");
  pool.io->clear_rules();
  pool.meta->commit();
  EXPECT_EQ(pool.meta->replicas().size(), 3);
  pool.crash();
  pool.open();
  EXPECT_TRUE(pool.matches());
}

TEST(Commit, DeletesWorkOnDisksThatAnotherProgramFilled) {
  MetaPool pool(3);
  pool.commit_some(100, 1000);
  pool.crash();
  for (const std::string& path : pool.paths) pool.io->set_capacity(path, pool.io->used_bytes(path));
  pool.mount();
  while (!pool.model.empty()) {
    pool.erase(std::string(pool.model.begin()->first));
    pool.meta->commit();
  }
  EXPECT_EQ(pool.meta->replicas().size(), 3);
  pool.mount();
  EXPECT_TRUE(pool.matches());
}

TEST(Commit, DeletesWorkWhenNoDiskHasRoomForATable) {
  MetaPool pool(3, 1, true);
  pool.commit_some(50, 2000);
  for (const std::string& path : pool.paths) {
    pool.io->set_capacity(path, pool.io->used_bytes(path));
  }
  // This fills the write buffer, and its flush then fails.
  pool.commit_some(12, 2000);
  while (!pool.model.empty()) {
    pool.erase(std::string(pool.model.begin()->first));
    pool.meta->commit();
  }
  pool.crash();
  pool.mount();
  EXPECT_TRUE(pool.matches());
}

TEST(Commit, AHungDiskIsLeftBehind) {
  MetaPool pool;
  pool.commit_some(50, 1000);
  pool.options.disk = {.deadline = std::chrono::milliseconds(700)};
  pool.mount();
  pool.io->add_rule({.disk = "/disk0", .fault = SimFault::hang});
  EXPECT_TRUE(pool.matches());
  pool.io->add_rule({.disk = "/disk1", .fault = SimFault::hang});
  pool.commit_some(1);
  pool.meta->maintain(3);
  EXPECT_EQ(pool.meta->replicas(), (Ids{DiskId{3}, DiskId{4}, DiskId{5}}));
  pool.close();
  pool.io->clear_rules();
}

TEST(Maintain, FollowsTheWantedNumberAndLeavesALeavingDisk) {
  MetaPool pool(4);
  pool.commit_some(3);
  pool.meta->maintain(9);
  EXPECT_EQ(pool.meta->replicas().size(), 4);
  pool.members->set_role(DiskId{1}, Role::leaving);
  pool.meta->maintain(4);
  EXPECT_EQ(pool.meta->replicas().size(), 4);
  EXPECT_TRUE(fails_with(EBUSY, "replica", [&] { pool.members->forget(DiskId{1}); }));
  pool.meta->maintain(2);
  EXPECT_EQ(pool.meta->replicas(), (Ids{DiskId{2}, DiskId{3}}));
  pool.members->forget(DiskId{1});
  EXPECT_TRUE(pool.io->files("/disk0").empty());
}

TEST(Maintain, ClonesAndVerifiesWhileCommitsGoOn) {
  auto random = seeded_random();
  MetaPool pool(5, 1, true);
  pool.commit_some(100, 12000);
  std::atomic<bool> done = false;
  std::thread mover([&] {
    for (int i = 0; i < 5; ++i) {
      pool.members->set_role(MetaPool::id(i), Role::leaving);
      pool.meta->maintain(3);
      EXPECT_EQ(pool.problems(), "");
      pool.members->set_role(MetaPool::id(i), Role::active);
    }
    done = true;
  });
  std::thread committer([&] {
    while (!done) pool.meta->commit();
  });
  while (!done) {
    const auto victim = pool.model.lower_bound("k" + std::to_string(random() % 10000));
    if (victim != pool.model.end() && victim->second.size() < 100)
      pool.erase(std::string(victim->first));
    pool.put("k" + std::to_string(random() % 1000), std::to_string(random()));
    EXPECT_TRUE(pool.matches());
  }
  mover.join();
  committer.join();
  pool.meta->commit();
  EXPECT_TRUE(pool.meta->take_problems().empty());
  pool.crash();
  pool.open();
  EXPECT_TRUE(pool.matches());
  EXPECT_EQ(pool.problems(), "");
}

}  // namespace
}  // namespace mendfs
