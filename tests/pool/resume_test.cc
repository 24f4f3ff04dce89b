// Jobs that are cut short, and go on.

#include <sys/stat.h>

#include <future>

#include "fs/meta/keys.h"
#include "fs/pool/parts.h"
#include "tests/pool/pool_fixture.h"
#include "tests/support/sim_clock.h"

namespace mendfs {
namespace {

using namespace std::chrono_literals;

class Resume : public PoolTest {
 protected:
  static constexpr int kStripes = 12;
  static constexpr uint64_t kLimit = 50 * kGiB;

  void SetUp() override {
    options.members.time = clock;
    create(6);
    put_stripes("a", kStripes);
  }

  // Starts a scrub, and lets it read that many stripes, one a second.
  void scrub(int stripes, Json request) {
    request["wait"] = false;
    ask(request);
    const auto done = [&] {
      const Progress progress = pool->parts().jobs.progress().at(0);
      return progress.done_bytes * kStripes / std::max<uint64_t>(progress.total_bytes, 1);
    };
    while (std::cmp_less(done(), stripes)) {
      clock->sleep(1s);
      pool->parts().jobs.step();
    }
  }

  void remount() {
    close();
    open();
  }

  Json job_after_crash() {
    crash();
    pool->tick();
    return status()["jobs"].at(0);
  }

  std::shared_ptr<SimClock> clock = std::make_shared<SimClock>();
  const Json check = {{"verb", "fsck"}};
  const Json repair = {{"verb", "fsck"}, {"repair", true}};
};

TEST_F(Resume, AMountGoesOnWithItsScrubUnasked) {
  const int64_t began = clock->unix_seconds();
  scrub(8, {{"verb", "fsck"}, {"limit", kLimit}});
  pool->store().log().commit();
  const Json job = job_after_crash();
  EXPECT_EQ(job["job"], "fsck");
  EXPECT_EQ(job["limit"], kLimit);

  const Json result = ask(check);
  EXPECT_EQ(result["stripes"], kStripes - 8);
  EXPECT_EQ(result["resumed_from"], began);
  EXPECT_NE(result["message"], "The pool is clean.");
  EXPECT_NE(result["notes"].dump().find("8 stripes"), std::string::npos) << result;

  remount();
  pool->tick();
  EXPECT_TRUE(status()["jobs"].empty());
  View(pool->meta()).scan(key_in(Table::setting).bytes("scrub").take(), {}, [](auto key, auto) {
    ADD_FAILURE() << key << " is left";
    return true;
  });
  const Json again = ask(check);
  EXPECT_EQ(again["stripes"], kStripes);
  EXPECT_TRUE(again["resumed_from"].is_null());
}

TEST_F(Resume, FindsWhatWasDamagedBeforeAndDuringTheBreak) {
  rot(disks[0], 0);
  scrub(8, check);
  close();
  rot(disks[1], 1);
  io->remove_file(disks[2], shards(disks[2])[2]);
  open();
  const Json result = ask(check, 4);
  EXPECT_EQ(result["errors"], 3);
  EXPECT_EQ(result["stripes"], kStripes - 8 + 3);
}

TEST_F(Resume, ReadsTheShardsOfADiskThatWasAway) {
  rot(disks[5], 0);
  io->unplug(disks[5]);
  scrub(8, check);
  close();
  io->plug(disks[5]);
  open();
  EXPECT_EQ(ask(check, 4)["stripes"], kStripes);
}

TEST_F(Resume, RemembersItsRepairsAndGoesOnRepairing) {
  rot(disks[0], 0);
  rot(disks[1], 10);
  scrub(8, repair);
  remount();
  settle();
  EXPECT_EQ(status()["last_scrub"]["errors"], 2);
  EXPECT_EQ(status()["last_scrub"]["repaired"], 2);
  expect_healthy();
}

TEST_F(Resume, ACheckThatNobodyAskedForBecomesARepair) {
  rot(disks[0], 0);
  scrub(8, check);
  ask(repair, 8);
  remount();
  for (int ticks = 0; ticks < 5; ++ticks) pool->tick();
  const Json result = ask(repair, 1);
  EXPECT_EQ(result["errors"], 1);
  EXPECT_EQ(result["stripes"], kStripes - 8 + 1);
}

TEST_F(Resume, ReadsAllAgainAfterALongBreak) {
  scrub(8, check);
  close();
  clock->sleep(8 * 24h);
  open();
  const Json result = ask(check);
  EXPECT_EQ(result["stripes"], kStripes);
  EXPECT_TRUE(result["resumed_from"].is_null());
}

TEST_F(Resume, AnInterruptedRepairWaitsForItsCommand) {
  close();
  const auto half = [](const Json& progress) {
    return progress["done_bytes"].get<uint64_t>() * 2 <= progress["total_bytes"].get<uint64_t>();
  };
  EXPECT_EQ(serve_unmounted(disks, options, repair, half)["exit_status"], 8);
  io->reset_counters();
  EXPECT_EQ(ask_unmounted(check)["stripes"], kStripes);
  EXPECT_EQ(io->counters().changes, 0);
  open();
  pool->tick();
  EXPECT_TRUE(status()["jobs"].empty());
  EXPECT_EQ(ask_unmounted(repair)["stripes"], kStripes / 2 - 1);
}

TEST_F(Resume, EachJobKeepsItsLimitUntilItEnds) {
  const std::vector<Json> requests = {
      {{"verb", "remove"}, {"disk", disks[1]}, {"onto", new_disk()}},
      {{"verb", "convert"}, {"code", "rs:k=4,m=2"}},
      {{"verb", "rebuild"}, {"onto", new_disk()}}};
  for (Json request : requests) {
    if (request["verb"] == "rebuild") io->unplug(disks[2]);
    request.update({{"limit", kLimit}, {"wait", false}});
    ask(request);
    const Json job = job_after_crash();
    EXPECT_EQ(job["job"], request["verb"]);
    EXPECT_EQ(job["limit"], kLimit) << request;
    settle();
  }
  ask({{"verb", "convert"}, {"code", "4+2"}, {"wait", false}});
  EXPECT_EQ(status()["jobs"].at(0)["limit"], 0);
}

TEST_F(Resume, ALimitDoesNotPassToAnotherGoal) {
  ask({{"verb", "convert"}, {"code", "rs:k=4,m=2"}, {"limit", kLimit}, {"wait", false}});
  // As a release would that knows no limits.
  pool->store().log().set_code(*Code::from_spec("rs:k=3,m=2"));
  EXPECT_EQ(job_after_crash()["limit"], 0);
}

TEST_F(Resume, ARebuildComesBetweenTheStepsOfTheTreesCheck) {
  for (int i = 0; i < 1100; ++i) {
    pool->tree().make(kRootInode, std::to_string(i), {.mode = S_IFREG | 0644});
  }
  scrub(kStripes, check);
  Scheduler& jobs = pool->parts().jobs;
  for (int steps = 0; steps < 3; ++steps) jobs.step();
  io->unplug(disks[0]);
  ask({{"verb", "rebuild"}, {"onto", new_disk()}});
  ASSERT_TRUE(jobs.find(JobKind::fsck));
  EXPECT_EQ(ask(check)["stripes"], kStripes);
}

TEST_F(Resume, ARebuildDoesNotWaitForTheReplicasCheck) {
  remount();
  const std::string holder = pool->members().disk(pool->meta().replicas()[0])->path();
  const auto table_reads = [&] {
    io->reset_counters();
    EXPECT_TRUE(pool->meta().verify(false).empty());
    return io->counters(holder, ".sst").reads;
  };
  table_reads();
  io->add_rule({holder, kSimRead, ".sst", SimFault::hang, table_reads() - 1, 1});
  auto verifying = std::async(std::launch::async, [&] { pool->meta().verify(false); });
  while (io->counters().faults == 0 && verifying.wait_for(1ms) == std::future_status::timeout) {
  }
  EXPECT_EQ(io->counters().faults, 1);
  auto rebuilding = std::async(std::launch::async, [&] { ask({{"verb", "rebuild"}}); });
  EXPECT_EQ(rebuilding.wait_for(20s), std::future_status::ready);
  io->clear_rules();
}

TEST_F(Resume, AScrubKeepsSeveralStripesInFlight) {
  close();
  options.background = true;
  open();
  rot(disks[0], 5);
  io->reset_counters();
  io->add_rule({.ops = kSimRead, .name = "shards/", .fault = SimFault::hang});
  ask({{"verb", "fsck"}, {"repair", true}, {"wait", false}});
  const auto deadline = Clock::now() + 20s;
  while (io->counters().faults < 3 && Clock::now() < deadline) std::this_thread::sleep_for(1ms);
  // With inline disks, each check hangs in its first read.
  EXPECT_EQ(io->counters().faults, 3);
  const auto job = pool->parts().jobs.find(JobKind::fsck);
  io->clear_rules();
  ASSERT_TRUE(pool->parts().jobs.await_end(*job, Clock::now() + 60s));
  EXPECT_EQ(job->outcome().stripes, kStripes);
  close();
}

}  // namespace
}  // namespace mendfs
