#include <algorithm>

#include "tests/meta/meta_pool.h"
#include "tests/support/seed.h"

namespace mendfs {
namespace {

// Cuts the power at changes of `action` in turn: at all of them with MENDFS_FULL.
// Then the pool, without two of its disks if
// `lose_two`, must hold its last commit or the one that was under way, and mend itself.
void cut_everywhere(const std::function<void(MetaPool&)>& prepare,
                    const std::function<void(MetaPool&, Contents&)>& action, bool lose_two) {
  auto random = seeded_random();
  const uint64_t longest_step = std::getenv("MENDFS_FULL") == nullptr ? 7 : 1;
  for (uint64_t changes = 0;; changes += 1 + random() % longest_step) {
    SCOPED_TRACE(changes);
    MetaPool pool(5, random());
    pool.commit_some(2);
    prepare(pool);
    Contents durable = pool.model;
    const auto loss = static_cast<SimLoss>(random() % 3);
    const bool done = pool.survives(changes, loss, [&] { action(pool, durable); });
    pool.crash(loss);
    if (lose_two) {
      const size_t first = random() % 5;
      pool.io->unplug(pool.paths[first]);
      pool.io->unplug(pool.paths[(first + 1 + random() % 4) % 5]);
    }
    pool.open();
    if (!pool.matches()) pool.model = durable;
    ASSERT_TRUE(pool.matches());
    ASSERT_EQ(pool.problems(), "");
    pool.meta->start_writing();
    pool.members->set_role(DiskId{1}, Role::active);
    pool.meta->maintain(3);
    pool.crash();
    pool.open();
    ASSERT_TRUE(pool.matches());
    ASSERT_EQ(pool.meta->replicas().size(), 3);
    if (done) return;
  }
}

void commit(MetaPool& pool, Contents& durable, size_t bytes) {
  pool.erase(std::string(pool.model.begin()->first));
  pool.commit_some(1, bytes);
  durable = pool.model;
}

TEST(PowerCut, DuringCommitsAndFlushes) {
  cut_everywhere([](MetaPool&) {},
                 [](MetaPool& pool, Contents& durable) {
                   for (const size_t bytes : {10, 140000, 5000}) commit(pool, durable, bytes);
                 },
                 true);
}

TEST(PowerCut, DuringRecoveryOfReplicasThatLag) {
  cut_everywhere(
      [](MetaPool& pool) {
        pool.io->add_rule({.disk = "/disk1", .ops = kSimChange, .name = "meta"});
        pool.io->add_rule({.ops = kSimChange, .name = "label"});
        EXPECT_THROW(pool.commit_some(1), Error);
        pool.crash();
        pool.io->clear_rules();
      },
      [](MetaPool& pool, Contents&) { pool.mount(); }, false);
}

TEST(PowerCut, DuringAMove) {
  cut_everywhere([](MetaPool& pool) { pool.members->set_role(DiskId{1}, Role::leaving); },
                 [](MetaPool& pool, Contents&) { pool.meta->maintain(3); }, true);
}

TEST(Recovery, AReplicaOneBatchBehindCatchesUpInPlace) {
  MetaPool pool;
  pool.commit_some(2);
  pool.erase(std::string(pool.model.begin()->first));
  pool.io->add_rule({.disk = "/disk1", .ops = kSimChange});
  pool.io->add_rule({.disk = "/disk2", .ops = kSimChange});
  pool.io->add_rule({.ops = kSimChange, .name = "label"});
  EXPECT_THROW(pool.commit_some(1), Error);
  pool.crash();
  pool.io->clear_rules();
  pool.mount();
  EXPECT_TRUE(pool.meta->take_problems().empty());
  EXPECT_EQ(pool.meta->maintain(3), 0);
  pool.crash();
  pool.io->unplug("/disk0");
  pool.open();
  EXPECT_TRUE(pool.matches());
}

TEST(Recovery, ReadingWritesNothing) {
  MetaPool pool;
  pool.commit_some(20, 10000);
  pool.crash();
  pool.io->reset_counters();
  pool.open();
  EXPECT_TRUE(pool.matches());
  EXPECT_EQ(pool.problems(), "");
  EXPECT_EQ(pool.meta->maintain(4), 0);
  EXPECT_TRUE(fails_with(EROFS, "read-only", [&] { pool.put("a", "b"); }));
  pool.close();
  EXPECT_EQ(pool.io->counters().changes, 0);
}

TEST(Recovery, AStaleReplicaIsNeverBelieved) {
  MetaPool pool;
  pool.commit_some(2);
  pool.io->unplug("/disk0");
  pool.erase(std::string(pool.model.begin()->first));
  pool.meta->commit();
  pool.crash();
  pool.io->plug("/disk0");
  pool.io->unplug("/disk1");
  pool.open();
  EXPECT_TRUE(pool.matches());
  pool.io->unplug("/disk2");
  EXPECT_TRUE(fails_with(EIO, "missing: /disk1 (there is no such directory), /disk2",
                         [&] { pool.open(); }));
}

TEST(Recovery, OneDiskOfThreeIsEnough) {
  MetaPool pool(3);
  pool.io->unplug("/disk0");
  pool.io->unplug("/disk1");
  EXPECT_TRUE(fails_with(EIO, "too few disks", [&] { pool.commit_some(1); }));
  pool.members->allow_degraded();
  pool.commit_some(2);
  pool.crash();
  pool.open();
  EXPECT_TRUE(pool.matches());
  EXPECT_TRUE(fails_with(EROFS, "/disk0", [&] { pool.meta->start_writing(); }));
  pool.members->allow_degraded();
  pool.meta->start_writing();
  pool.commit_some(1);
  pool.io->plug("/disk0");
  pool.members->probe();
  pool.meta->maintain(3);
  pool.crash();
  pool.io->unplug("/disk2");
  pool.open();
  EXPECT_TRUE(pool.matches());
}

TEST(Damage, ALogThatLostCommitsIsNotTakenForThePoolsState) {
  const std::vector<std::function<void(std::string&)>> harms = {
      [](std::string& log) { log.resize(log.find_last_not_of('\0')); },
      [](std::string& log) { log.clear(); },
      [](std::string& log) { log.at(40000) ^= 1; },
      [](std::string& log) { log.replace(0, 32768, 32768, '\0'); },
  };
  for (const auto& harm : harms) {
    MetaPool pool;
    pool.commit_some(80, 1000);
    pool.crash(SimLoss::none);
    const std::string name = pool.io->files("/disk0", ".log").back();
    std::string log = pool.io->contents("/disk0", name);
    harm(log);
    pool.io->set_contents("/disk0", name, log);
    pool.open();
    EXPECT_TRUE(pool.matches());
    EXPECT_EQ(pool.meta->verify(false).at(0).disk, DiskId{1});
    pool.io->unplug("/disk1");
    pool.io->unplug("/disk2");
    EXPECT_TRUE(fails_with(EIO, "/disk0 is damaged", [&] { pool.open(); }));
  }
}

void harm_a_file(SimIo& io, const std::string& disk, std::mt19937_64& random) {
  const std::vector<std::string> names = io.files(disk, "meta/");
  const std::string& name = names[random() % names.size()];
  const std::string bytes = io.contents(disk, name);
  if (bytes.empty() || random() % 4 == 0) {
    io.remove_file(disk, name);
  } else if (random() % 3 == 0) {
    io.set_contents(disk, name, bytes.substr(0, random() % bytes.size()));
  } else {
    io.flip_bit(disk, name, random() % bytes.size());
  }
}

TEST(Damage, AnyOnTwoReplicasIsReadAroundAndHealed) {
  auto random = seeded_random();
  for (int round = 0; round < 60; ++round) {
    SCOPED_TRACE(round);
    MetaPool pool(3, random());
    pool.commit_some(40, 4000);
    const bool live = round % 3 == 0;
    if (round % 3 == 1) pool.close();
    if (round % 3 == 2) pool.crash();
    const size_t spared = random() % 3;
    for (const size_t other : {1, 2})
      harm_a_file(*pool.io, pool.paths[(spared + other) % 3], random);
    if (!live) pool.mount();
    ASSERT_TRUE(pool.matches());
    pool.meta->verify(true);
    pool.meta->maintain(3);
    ASSERT_EQ(pool.problems(), "");
    pool.crash();
    pool.io->unplug(pool.paths[spared]);
    pool.open();
    ASSERT_TRUE(pool.matches());
    ASSERT_EQ(pool.meta->replicas().size(), 2);
  }
}

TEST(Damage, ReplicasThatDifferAreOutvoted) {
  MetaPool pool(3);
  pool.close();
  const auto session = [&](const std::string& value) {
    pool.mount();
    pool.put("key", value);
    pool.meta->commit();
    pool.close();
  };
  for (const std::string& path : pool.paths) pool.io->copy_disk(path, path + "-before");
  session("wrong");
  pool.io->move_disk("/disk0", "/other");
  for (const std::string& path : pool.paths) pool.io->move_disk(path + "-before", path);
  session("right");
  for (const std::string& name : pool.io->files("/disk0", "meta/"))
    pool.io->remove_file("/disk0", name);
  for (const std::string& name : pool.io->files("/other", "meta/")) {
    pool.io->set_contents("/disk0", name, pool.io->contents("/other", name));
  }
  pool.mount();
  EXPECT_EQ(pool.meta->verify(true).at(0).what, "it differs from the one on /disk1");
  EXPECT_TRUE(pool.matches());
}

}  // namespace
}  // namespace mendfs
