#include "tests/sim/ordeal/ordeal.h"

#include <nlohmann/json.hpp>

#include "tests/sim/seeds.h"

namespace mendfs {
namespace {

TEST(Ordeal, RandomLivesNeverGetWorse) { live_each_seed(32, 3000, Ordeal::run); }

TEST(Ordeal, RandomLivesWithSsdsNeverGetWorse) { live_each_seed(7, 1000, Ordeal::run_with_ssds); }

constexpr Shape kTwoAndOne{"rs:k=2,m=1", 3, 1};

TEST(Ordeal, TheLastReplicaIsKeptThoughItIsDamaged) {
  live_each_seed(3, 100, [](uint64_t seed) {
    Ordeal ordeal(seed, {kTwoAndOne, 3, true});
    ordeal.create_files(Ordeal::kFilesForManyBlocks, 8);
    ordeal.unmount();
    ordeal.mount();
    ordeal.unmount();
    ordeal.lose_disks({ordeal.disks_with("meta/").front()});
    ordeal.rot_replicas(".sst");
    ordeal.mount();
    ordeal.commit_in_haste(100);
    ordeal.tick(8);
    ordeal.fsck(false);
    insist(ordeal.recover(), "the pool is lost");
  });
}

TEST(Ordeal, RecordsThatAreGoneEverywhereLeaveAPoolToRepair) {
  live_each_seed(4, 500, [](uint64_t seed) {
    Ordeal ordeal(seed, {kTwoAndOne, 3});
    ordeal.create_files(8, 64 * kKiB);
    ordeal.create_files(Ordeal::kFilesForManyBlocks, 8);
    for (uint64_t sessions = 1 + seed % 3; sessions > 0; --sessions) {
      ordeal.unmount();
      ordeal.mount();
      ordeal.operate(30);
    }
    ordeal.unmount();
    if (seed % 2 == 0) ordeal.delete_replicas();
    if (seed % 2 != 0) ordeal.lose_disks({ordeal.disks_with("meta/").front()});
    ordeal.rot_replicas(".sst");
    ordeal.rot_checkpoints(true);
    ordeal.mount();
    ordeal.operate(8);
    ordeal.tick(4);
    ordeal.recover();
  });
}

TEST(Ordeal, AWriterThatHasLostTooManyDisksKeepsTheBytesInItsCheckpoint) {
  Ordeal ordeal(1, {kTwoAndOne, 3});
  ordeal.create_files(20, 2 * kKiB);
  ordeal.pass_time(std::chrono::minutes(6));
  ordeal.create_files(8, 64 * kKiB);
  ordeal.sync();
  ordeal.lose_disks(ordeal.disks_with("meta/"));
  ordeal.tick(8);
  ordeal.unmount();
  ordeal.return_disks();
  EXPECT_TRUE(ordeal.recover());
}

TEST(Ordeal, AMissingDiskIsRebuiltOnceTheGracePeriodIsOver) {
  Ordeal ordeal(1, {kTwoAndOne, 4});
  ordeal.create_files(16, 64 * kKiB);
  ordeal.sync();
  ordeal.lose_disks({"/disk0"});
  ordeal.tick(1);
  for (const auto& [minutes, can_lose] : {std::pair(14, 0), std::pair(2, 1)}) {
    ordeal.pass_time(std::chrono::minutes(minutes));
    ordeal.tick(100);
    EXPECT_EQ(ordeal.send({{"verb", "status"}}).at("can_lose"), can_lose);
  }
}

TEST(Ordeal, NamesOutliveReplicasAfterCompactionAndConvert) {
  for (const bool threads : {false, true}) {
    Ordeal ordeal(1, {kTwoAndOne, 4, threads});
    ordeal.create_files(16, 64 * kKiB);
    ordeal.pass_time(std::chrono::minutes(16));
    ordeal.check_names_outlive_replicas();
    ordeal.compact();
    ordeal.check_names_outlive_replicas();
    ordeal.send({{"verb", "convert"}, {"code", "rs:k=2,m=2"}});
    ordeal.check_names_outlive_replicas();
    ordeal.operate(8);
    ordeal.unmount();
    ordeal.check_names_outlive_replicas();
  }
}

TEST(Ordeal, FsckSeesAReplicaThatWasSwappedForItsEqualUnderAMount) {
  Ordeal ordeal(1, {kTwoAndOne, 3});
  ordeal.create_files(4, 64 * kKiB);
  ordeal.sync();
  ordeal.tick(8);
  ordeal.sync();
  ordeal.take_copy();
  ordeal.swap_in_copy({ordeal.disks_with("meta/").front()}, "meta");
  EXPECT_EQ(ordeal.fsck(false).at("exit_status"), 1);
}

TEST(Ordeal, AMemberMayComeBackAfterAnOlderCopyStoodInForIt) {
  for (const int sessions : {1, 3}) {
    Ordeal ordeal(1, {kTwoAndOne, 3});
    ordeal.unmount();
    ordeal.take_copy();
    for (int session = 0; session < sessions; ++session) {
      ordeal.mount();
      ordeal.create_files(4, 64 * kKiB);
      ordeal.unmount();
    }
    ordeal.swap_in_copy({"/disk2"}, "");
    ordeal.mount();
    ordeal.undo_swap();
    EXPECT_TRUE(ordeal.recover());
  }
}

}  // namespace
}  // namespace mendfs
