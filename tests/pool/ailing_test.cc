// Disks that are idle, read-only, slow, full, or back at another path.

#include "base/error.h"
#include "fs/disk/running_time.h"
#include "tests/pool/pool_fixture.h"
#include "tests/support/sim_clock.h"

namespace mendfs {
namespace {

using namespace std::chrono_literals;

class Ailing : public PoolTest {
 protected:
  Ailing() { options.members.time = clock; }

  void pass(std::chrono::seconds time) {
    for (; time > 0s; time -= 2s) {
      clock->sleep(2s);
      settle();
    }
  }

  void expect_no_io() {
    pass(30s);
    status();
    io->reset_counters();
    for (int i = 0; i < 16; ++i) {
      pass(20s);
      status();
    }
    EXPECT_EQ(io->counters().reads, 0);
    EXPECT_EQ(io->counters().changes, 0);
  }

  std::string disk_that(bool has_replica) {
    return *std::ranges::find_if(
        disks, [&](const auto& disk) { return disk_status(disk)["metadata"] == has_replica; });
  }

  // As if each of its last requests had taken a second, while the others were prompt.
  void slow_down(const std::string& path) {
    const Clock::time_point end = running_time();
    for (const MemberStatus& disk : pool->members().list()) {
      Pace& pace = pool->members().disk(disk.member.id)->pace();
      const auto each = disk.member.path == path ? 1000ms : 1ms;
      for (int i = 0; i < 10; ++i) pace.note({end + i * each, end + (i + 1) * each});
    }
  }

  void expect_ailment(const std::string& disk, const std::string& ailment, Event::Kind event) {
    EXPECT_EQ(disk_status(disk)["state"], ailment);
    EXPECT_EQ(disk_status(disk)["ailment"], ailment);
    EXPECT_EQ(status()["exit_status"], 1);
    EXPECT_EQ(count_events(event), 1);
  }

  void expect_recovery() {
    pass(20s);
    EXPECT_EQ(count_events(Event::Kind::disk_recovered), 1);
    EXPECT_EQ(count_events(Event::Kind::disk_lost), 0);
    EXPECT_EQ(count_events(Event::Kind::damage_found), 0);
    expect_healthy();
  }

  std::shared_ptr<SimClock> clock = std::make_shared<SimClock>();
};

TEST_F(Ailing, AnIdlePoolDoesNoIoAndStillNoticesALoss) {
  create(6);
  put_stripes("a", 3);
  write("small", 100);
  pool->tree().sync();
  expect_no_io();
  ask({{"verb", "fsck"}});
  expect_no_io();
  io->unplug(disks[5]);
  pool->tick();
  EXPECT_EQ(count_events(Event::Kind::disk_lost), 1);
  expect_no_io();
}

TEST_F(Ailing, AReadOnlyDiskIsReadAndCatchesUp) {
  create(6);
  put_stripes("a", 3);
  const std::string sick = disk_that(true);
  io->set_read_only(sick);
  put_stripes("b", 3);
  settle();
  expect_ailment(sick, "read-only", Event::Kind::disk_read_only);
  EXPECT_EQ(disk_status(sick)["metadata"], false);
  EXPECT_EQ(status()["metadata"]["replicas"], 3);
  EXPECT_EQ(status()["can_lose"], 1);
  expect_no_io();
  close();
  open();
  settle();
  io->reset_counters();
  expect_contents();
  EXPECT_GT(io->counters(sick, "shards/").bytes_read, 0);
  io->set_read_only(sick, false);
  expect_recovery();
  expect_contents_without({disks[4], disks[5]});
}

TEST_F(Ailing, EveryReplicaMayTurnReadOnly) {
  create(9);
  put_stripes("a", 3);
  close();
  const Json before = ask_unmounted({{"verb", "status"}});
  for (const Json& disk : before["disks"]) io->set_read_only(disk["path"], disk["metadata"]);
  open();
  put_stripes("b", 3);
  settle();
  EXPECT_EQ(status()["metadata"]["replicas"], 3);
  crash();
  expect_contents();
}

TEST_F(Ailing, APoolThatTakesNoWritesShowsTheMarginOfWhatItHolds) {
  create(6);
  put_stripes("a", 3);
  close();
  for (int i = 0; i < 3; ++i) io->set_read_only(disks[i]);
  open();
  const Json seen = status();
  EXPECT_EQ(seen["state"], "degraded");
  EXPECT_EQ(seen["can_lose"], 2);
  EXPECT_NE(seen.dump().find("takes no writes"), std::string::npos) << seen;
  expect_contents_without({disks[4], disks[5]});
}

TEST_F(Ailing, ARebuildReadsFromAReadOnlyDisk) {
  for (const bool mounted : {true, false}) {
    disks.clear();
    model.clear();
    create(6);
    put_stripes("a", 6);
    if (!mounted) close();
    io->unplug(disks[4]);
    io->unplug(disks[5]);
    io->set_read_only(disks[1]);
    const Json request = {{"verb", "rebuild"}, {"onto", {new_disk(), new_disk()}}};
    const Json result = mounted ? ask(request, 1) : ask_unmounted(request, 1);
    EXPECT_TRUE(result["lost_files"].empty());
    expect_contents_without({disks[1], disks[2]});
    ask_unmounted({{"verb", "rebuild"}, {"onto", {new_disk()}}});
    open();
    expect_healthy();
    close();
  }
}

TEST_F(Ailing, ASlowDiskLosesItsReplica) {
  create(6);
  put_stripes("a", 2);
  const std::string sick = disk_that(true);
  slow_down(sick);
  settle();
  expect_ailment(sick, "slow", Event::Kind::disk_slow);
  EXPECT_EQ(disk_status(sick)["metadata"], false);
  EXPECT_EQ(status()["metadata"]["replicas"], 3);
  io->reset_counters();
  write("small", 100);
  pool->tree().sync();
  EXPECT_EQ(io->counters(sick).syncs, 0);
  expect_recovery();
}

TEST_F(Ailing, ASlowDiskKeepsAReplicaThatHasNoOtherPlace) {
  create(2, "1+1");
  slow_down(disks[0]);
  settle();
  expect_ailment(disks[0], "slow", Event::Kind::disk_slow);
  EXPECT_EQ(status()["can_lose"], 1);
  EXPECT_EQ(status()["next_command"], "mendfs remove /disk0 --disk /disk0 --onto NEW-DIR");
  ask({{"verb", "remove"}, {"disk", "/disk0"}, {"onto", new_disk()}});
  expect_healthy();
}

TEST_F(Ailing, AFullDiskStopsNoWriteThoughItRegainsALittle) {
  create(6, "4+2", 64 * kMiB);
  put_stripes("a", 2);
  const std::string sick = disk_that(true);
  io->leave_free(sick, 0);
  put_stripes("b", 8);
  settle();
  expect_ailment(sick, "full", Event::Kind::disk_full);
  io->leave_free(sick, 2 * kMiB);
  put_stripes("c", 40);
  settle();
  io->leave_free(sick, 32 * kMiB);
  expect_recovery();
}

// One disk goes first, so that the others go in the middle of a commit, a label change or a clone.
TEST_F(Ailing, NoAcceptedWriteIsLostWhenAllDisksLeaveAndReturn) {
  create(6);
  put_stripes("a", 2);
  for (int round = 0; round < 8; ++round) {
    write("b", 1 + random() % (kStripeBytes / 2));
    std::ranges::shuffle(disks, random);
    io->unplug(disks[0], SimLoss::random);
    bool gone = false;
    const auto reset = [&] {
      for (size_t i = 1; i < disks.size(); ++i) io->unplug(disks[i], SimLoss::random);
      gone = true;
    };
    io->after_changes(random() % 250, reset);
    try {
      pool->store().log().flush();
    } catch (const Error&) {
      ASSERT_TRUE(gone);
    }
    pool->tick();
    io->power_on();
    if (!gone) reset();
    pool->tick();
    std::ranges::shuffle(disks, random);
    for (const std::string& disk : disks) {
      io->plug(disk);
      if (random() % 2 == 0) pool->tick();
    }
    settle();
    pool->tree().sync();
    settle();
    ASSERT_EQ(status()["exit_status"], 0) << round << status();
    expect_contents();
  }
  crash();
  expect_healthy();
}

TEST_F(Ailing, AMemberMayReturnAtAnotherPath) {
  create(6);
  put_stripes("a", 4);
  const std::string old = std::exchange(disks[2], "/usb");
  io->unplug(old);
  put_stripes("b", 1);
  io->plug(old);
  io->move_disk(old, "/usb");
  const Json result = ask({{"verb", "rebuild"}, {"onto", {"/usb"}}});
  EXPECT_EQ(result["stripes"], 1);
  close();
  open();
  expect_healthy();
}

TEST_F(Ailing, AllMembersMayReturnAtOtherPaths) {
  create(6);
  put_stripes("a", 4);
  write("late", 100);
  for (const std::string& disk : disks) io->unplug(disk);
  EXPECT_NE(status().dump().find("rebuild --onto"), std::string::npos);
  for (std::string& disk : disks) {
    io->plug(disk);
    io->move_disk(disk, disk + "-usb");
    disk += "-usb";
  }
  const std::string said = ask({{"verb", "rebuild"}, {"onto", {disks[0]}}}, 1).dump();
  EXPECT_NE(said.find(disks[0] + " is back"), std::string::npos) << said;
  EXPECT_EQ(said.find("extract"), std::string::npos) << said;
  EXPECT_EQ(said.find("accept-loss"), std::string::npos) << said;
  ask({{"verb", "rebuild"}, {"onto", disks}});
  close();
  open();
  expect_healthy();
}

TEST_F(Ailing, NobodyAdvisesDeletingWhatAMissingDiskWouldMend) {
  create(6);
  io->unplug(disks[3]);
  io->unplug(disks[4]);
  put_stripes("a", 3);
  close();
  io->plug(disks[3]);
  io->plug(disks[4]);
  io->unplug(disks[5]);
  open();
  std::string said = status().dump() + ask({{"verb", "rebuild"}, {"onto", {new_disk()}}}, 1).dump();
  said += ask({{"verb", "fsck"}, {"repair", true}}, 4).dump() + status().dump();
  for (const Event& event : events) said += event.message;
  EXPECT_EQ(said.find("elet"), std::string::npos) << said;
  EXPECT_NE(said.find("bring back"), std::string::npos) << said;
  io->plug(disks[5]);
  settle();
  expect_healthy();
}

}  // namespace
}  // namespace mendfs
