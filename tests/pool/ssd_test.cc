#include <sys/stat.h>

#include <future>
#include <thread>

#include "base/error.h"
#include "fs/disk/label.h"
#include "fs/pool/ssds.h"
#include "fs/tree/maintenance.h"
#include "tests/pool/pool_fixture.h"
#include "tests/support/sim_clock.h"

namespace mendfs {
namespace {

using namespace std::chrono_literals;
using Paths = std::vector<std::string>;

class Ssds : public PoolTest {
 protected:
  Ssds() { options.members.time = clock; }

  void create_with(int count, const std::string& spec = "4+2", uint64_t shard_bytes = kShardBytes) {
    for (int i = 0; i < 6; ++i) hard.push_back(new_disk());
    for (int i = 0; i < count; ++i) ssds.push_back(new_disk(256 * kMiB));
    Pool::create(hard, {options.members, spec, 0, shard_bytes, ssds});
    open();
  }

  // With the commits and the upkeep of a mounted pool.
  void pass(std::chrono::seconds time, std::chrono::seconds step = 2s) {
    for (; time > 0s; time -= step) {
      clock->sleep(step);
      pool->tree().sync();
      settle();
    }
  }

  void come_to_rest() {
    pool->tree().sync();
    settle();
    pass(20s);
    io->reset_counters();
  }

  void log_line() {
    write("log", 80, model["log"].size());
    pool->tree().sync();
  }

  // The hard disks that were read or changed since the counters were reset.
  [[nodiscard]] Paths woken() const {
    Paths paths = hard;
    std::erase_if(paths, [&](const std::string& path) {
      return io->counters(path).reads + io->counters(path).changes == 0;
    });
    return paths;
  }

  int replicas_on(const Paths& paths) {
    const Json all = status()["disks"];
    return static_cast<int>(std::ranges::count_if(all, [&](const Json& disk) {
      return disk["metadata"] == true && std::ranges::count(paths, disk["path"].get<std::string>());
    }));
  }

  void unplug(const Paths& paths) {
    for (const std::string& path : paths) io->unplug(path, SimLoss::none);
  }
  void plug(const Paths& paths) {
    for (const std::string& path : paths) io->plug(path);
  }
  void cut_power(SimLoss loss = SimLoss::all) {
    io->cut_power(loss);
    pool.reset();
    io->power_on();
  }
  [[nodiscard]] bool has_feature() const { return pool->members().has_read_feature(kSsdFeature); }
  Json risk() { return status()["ssds"]; }

  // Enough for a checkpoint that only the SSDs get, if memory is short.
  void make_many_names() {
    for (int i = 0; i < 2000; ++i) {
      write(fmt::format("{:0250}", i), 0);
      if (i % 250 == 0) pool->tree().sync();
    }
    pool->tree().sync();
  }

  const std::shared_ptr<SimClock> clock = std::make_shared<SimClock>();
  Paths hard;
  Paths ssds;
};

bool mentions(const Json& text, const std::string& part) {
  return text.dump().find(part) != std::string::npos;
}

TEST_F(Ssds, OneServesAllReadsOfMetadataFromTheMountOn) {
  create_with(1);
  put_stripes("big", 3);
  for (int i = 0; i < 300; ++i) write(std::to_string(i), 10);
  write("mostly deleted", kStripeBytes / 2);
  pool->store().log().flush();
  remove("mostly deleted");
  close();
  open();
  io->reset_counters();
  for (const auto& [name, contents] : model) {
    EXPECT_EQ(pool->tree().lookup(kRootInode, name).value().size, contents.size());
  }
  EXPECT_EQ(pool->tree().list(kRootInode, 0, 1000, Detail::names).size(), model.size() + 2);
  EXPECT_GT(pool->store().log().space().free_bytes, 0);
  pass(10min, 20s);
  EXPECT_EQ(risk()["at_risk"], false);
  EXPECT_EQ(woken(), Paths());
  EXPECT_EQ(shards(ssds[0]), Paths());
  EXPECT_EQ(status()["written"]["compaction_bytes"], 0);
  log_line();
  pass(4s);
  EXPECT_GT(status()["written"]["compaction_bytes"], 0);
  expect_healthy();
}

TEST_F(Ssds, TheScheduleOfSnapshotsWakesNoHardDisk) {
  options.tree.clock = [time = clock] { return Timestamp{time->unix_seconds(), 0}; };
  create_with(3);
  put_stripes("big", 2);
  ask({{"verb", "set"}, {"settings", {{"snapshots", "hourly:1"}}}});
  come_to_rest();
  remove("big");
  for (int hour = 0; hour < 4; ++hour) {
    log_line();
    pass(1h, 10min);
  }
  EXPECT_EQ(status()["snapshots"], (Json{{"count", 1}, {"held_bytes", 0}}));
  EXPECT_EQ(woken(), Paths());
}

TEST_F(Ssds, TooFewOfThemCostNoCommitAndNoTolerance) {
  create_with(2);
  put_stripes("big", 2);
  log_line();
  EXPECT_EQ(status()["metadata"]["wanted"], 5);
  Paths gone = ssds;
  for (const std::string& disk : hard) {
    if (gone.size() < 4 && replicas_on({disk}) == 1) gone.push_back(disk);
  }
  cut_power();
  unplug(gone);
  open();
  expect_contents();
}

TEST_F(Ssds, ALogLetsTheDisksSleepForAnHourAlsoAfterARemount) {
  create_with(3, "4+2", kMiB);
  EXPECT_EQ(replicas_on(hard), 0);
  for (const auto step : {1s, 30s}) {
    io->reset_counters();
    for (auto time = 0s; time < 1h; time += step) {
      log_line();
      clock->sleep(step);
      if (time % 30s == 0s) settle();
    }
    pass(1h, 1min);
    EXPECT_EQ(woken(), Paths());
    EXPECT_EQ(risk()["at_risk_bytes"], 80 * (1h / step));
    close();
    open();
  }
  log_line();
  cut_power();
  unplug({ssds[0], ssds[2]});
  open();
  expect_contents();
}

TEST_F(Ssds, DeletingWakesNoDiskYetShowsAsFreeSpace) {
  create_with(3);
  put_stripes("doomed", 8);
  for (int i = 0; i < 8; ++i) write(std::to_string(i), kStripeBytes / 8);
  pool->store().log().flush();
  come_to_rest();
  const uint64_t free = pool->store().log().space().free_bytes;
  remove("doomed");
  for (int i = 0; i < 7; ++i) remove(std::to_string(i));
  pass(1h, 1min);
  EXPECT_EQ(woken(), Paths());
  EXPECT_GT(pool->store().log().space().free_bytes, free + 7 * kStripeBytes);

  pass(22h, 1h);
  pass(2min);
  EXPECT_EQ(shards(hard[0]), Paths());
  EXPECT_EQ(risk()["at_risk"], false);
  io->reset_counters();
  pass(72h, 1h);
  EXPECT_EQ(woken(), Paths());
  expect_healthy();
}

TEST_F(Ssds, AJobAndAFullPoolGetTheRoomOfDeletedFilesAtOnce) {
  create_with(3);
  for (const bool job : {true, false}) {
    put_stripes("doomed", 2);
    come_to_rest();
    remove("doomed");
    pass(1min);
    ASSERT_EQ(shards(hard[0]).size(), 2);
    if (job) ask({{"verb", "remove"}, {"disk", hard[0]}}, 2);
    for (const std::string& disk : job ? Paths() : hard) io->leave_free(disk, kMiB);
    settle();
    std::this_thread::sleep_for(300ms);  // The placement is kept that long, by the real clock.
    pass(4s);
    EXPECT_EQ(shards(hard[0]), Paths());
  }
}

TEST_F(Ssds, CheckpointsReachTheDisksThatAreAwake) {
  create_with(3);
  put_stripes("big", 1);
  come_to_rest();
  EXPECT_EQ(risk()["at_risk"], false);
  close();
  open();
  log_line();
  io->reset_counters();
  const InodeId big = pool->tree().lookup(kRootInode, "big").value().id;
  std::vector<uint8_t> bytes(kStripeBytes);
  ASSERT_EQ(pool->tree().read(big, 0, MutableBytes(bytes).first(100)), 100);
  pass(1min);
  EXPECT_EQ(woken().size(), 1);
  EXPECT_EQ(risk()["at_risk"], true);

  ASSERT_EQ(pool->tree().read(big, 0, bytes), bytes.size());
  pass(20s);
  EXPECT_EQ(woken().size(), 4);
  EXPECT_EQ(risk()["at_risk"], false);
  expect_healthy();
}

TEST_F(Ssds, NeighboursAreReadOnOneDiskOnly) {
  create_with(1);
  for (int i = 0; i < 64; ++i) write(std::to_string(i), kStripeBytes / 64);
  pool->store().log().flush();
  close();
  open();
  io->reset_counters();
  std::erase_if(model, [](const auto& file) { return std::stoi(file.first) >= 16; });
  expect_contents();
  EXPECT_EQ(woken().size(), 1);
}

TEST_F(Ssds, ADiskThatSpinsUpIsAwaitedAlone) {
  options.members.disk.run_inline = false;
  create_with(1);
  put_stripes("big", 1);
  close();
  open();
  std::this_thread::sleep_for(Pace::kShortestRest + 100ms);
  model["big"].resize(100);
  io->reset_counters();
  io->add_rule({.ops = kSimRead, .name = kShardDirectory, .fault = SimFault::hang});
  std::vector<uint8_t> bytes(100);
  auto reading = std::async(std::launch::async, [&] {
    return pool->tree().read(pool->tree().lookup(kRootInode, "big").value().id, 0, bytes);
  });
  std::this_thread::sleep_for(2300ms);
  EXPECT_EQ(io->counters().faults, 1);
  EXPECT_LE(woken().size(), 1);
  io->clear_rules();
  EXPECT_EQ(reading.get(), bytes.size());
  EXPECT_EQ(bytes, model["big"]);
}

TEST_F(Ssds, LosingAllAfterACrashCostsWhatStatusSaid) {
  options.members.memory = {MemoryLimit::kLeastBytes};
  create_with(3);
  put_stripes("deleted later", 3);
  log_line();
  come_to_rest();
  const auto saved = model;
  const Json time = status()["metadata"]["checkpoint_time"];
  remove("deleted later");
  log_line();
  make_many_names();
  pass(1h, 1min);
  EXPECT_EQ(woken(), Paths());
  EXPECT_GT(status()["metadata"]["checkpoint_time"], time);
  EXPECT_EQ(risk()["at_risk_since"], time);
  cut_power(SimLoss::none);
  EXPECT_EQ(ask_unmounted({{"verb", "status"}})["ssds"]["at_risk_since"], time);

  unplug({ssds[0], ssds[1], ssds[2], hard[4], hard[5]});
  EXPECT_THROW(open(), Error);
  EXPECT_TRUE(
      mentions(ask_unmounted({{"verb", "status"}}, 1)["next_command"], "--repair --accept-loss"));
  ask_unmounted({{"verb", "fsck"}, {"repair", true}, {"accept_loss", true}}, 4);
  open();
  model = saved;
  expect_contents();

  // What they hold was given up, and must not come back.
  log_line();
  plug({ssds[0], ssds[1], ssds[2], hard[4], hard[5]});
  pass(20s);
  crash();
  pass(20s);
  EXPECT_EQ(replicas_on(ssds), 3);
  EXPECT_NE(io->files(ssds[0], "meta.kept"), Paths());
  expect_healthy();
}

TEST_F(Ssds, LosingAllAfterAnUnmountCostsNothing) {
  create_with(3);
  put_stripes("big", 2);
  log_line();
  close();
  unplug(ssds);
  EXPECT_EQ(ask_unmounted({{"verb", "status"}}, 1)["can_lose"], 2);
  unplug({hard[4], hard[5]});
  open();
  log_line();
  plug({hard[4], hard[5]});
  settle();
  const Json state = status();
  EXPECT_EQ(state["state"], "healthy");
  EXPECT_EQ(state["can_lose"], 2);
  EXPECT_TRUE(mentions(state["next_command"], "--disk " + ssds[0])) << state;
  for (const std::string& ssd : ssds) ask({{"verb", "remove"}, {"disk", ssd}});
  EXPECT_FALSE(has_feature());
  expect_healthy();
}

TEST_F(Ssds, AMountOutlivesThemAllAndTakesThemBackStale) {
  create_with(3);
  put_stripes("big", 2);
  come_to_rest();
  log_line();
  unplug(ssds);
  log_line();
  EXPECT_EQ(replicas_on(hard), 3);
  cut_power();
  plug(ssds);
  pool = Pool::open({ssds[0]}, options);
  expect_contents();
  settle();
  EXPECT_EQ(replicas_on(ssds), 3);
  EXPECT_EQ(replicas_on(hard), 0);
  expect_healthy();
}

TEST_F(Ssds, AMountThatNeededTheirCheckpointWaitsForThem) {
  options.members.memory = {MemoryLimit::kLeastBytes};
  create_with(3);
  put_stripes("big", 2);
  come_to_rest();
  make_many_names();
  log_line();
  unplug(ssds);
  pool->tick();
  EXPECT_TRUE(mentions(ask({{"verb", "status"}}, 1)["next_command"], "--repair --accept-loss"));
  plug(ssds);
  pass(4s);
  log_line();
  expect_healthy();
}

TEST_F(Ssds, CheckpointsGoOnWithoutTheOneThatOnlyTheyHad) {
  options.members.memory = {MemoryLimit::kLeastBytes};
  create_with(3);
  make_many_names();
  ASSERT_EQ(status()["metadata"]["checkpoint_copies"], 3);
  io->unplug(ssds[0]);
  pool->members().probe();
  pool->meta().maintain(3);
  unplug({ssds[1], ssds[2]});
  pass(2min, 1min);
  EXPECT_EQ(status()["metadata"]["checkpoint_copies"], 6);
  ask({{"verb", "fsck"}});
  expect_contents();
}

TEST_F(Ssds, TheyAreNoQuorum) {
  create_with(3, "rs:k=2,m=4");
  log_line();
  unplug({hard[0], hard[1], hard[2], hard[3]});
  pool->tick();
  EXPECT_FALSE(pool->writable());
  cut_power();
  unplug({hard[4], hard[5]});
  io->reset_counters();
  options.members.degraded = true;
  EXPECT_THROW(open(), Error);
  options.accept_loss = true;
  open();
  EXPECT_FALSE(pool->writable());
  expect_contents();
  EXPECT_EQ(io->counters().changes, 0);
}

TEST_F(Ssds, FullOnesHandTheirReplicasToHardDisks) {
  create_with(3);
  log_line();
  io->leave_free(ssds[1], kMiB);
  pass(4s);
  EXPECT_EQ(replicas_on(ssds), 2);
  EXPECT_EQ(replicas_on(hard), 3);
  EXPECT_EQ(disk_status(ssds[1])["state"], "full");
  EXPECT_TRUE(mentions(ask({{"verb", "status"}}, 1)["message"], ssds[1] + " is full"));
  EXPECT_EQ(count_events(Event::Kind::disk_full), 1);
  io->leave_free(ssds[1], UINT64_MAX);
  pass(4s);
  EXPECT_EQ(replicas_on(hard), 0);

  for (const std::string& ssd : ssds) io->leave_free(ssd, 0);
  write("larger than the ballast", 2 * kMiB);
  log_line();
  pass(4s);
  EXPECT_EQ(replicas_on(hard), 3);
  for (const std::string& ssd : ssds) io->leave_free(ssd, UINT64_MAX);
  pass(4s);
  EXPECT_EQ(replicas_on(hard), 0);

  // Here their free room gives no warning.
  for (const std::string& ssd : ssds) {
    io->add_rule({ssd, kSimWrite, kReplicaDirectory, SimFault::no_space});
  }
  log_line();
  EXPECT_EQ(replicas_on(hard), 3);
  pass(1h, 1min);
  ask({{"verb", "status"}}, 1);
  io->clear_rules();
  ask({{"verb", "rebuild"}});
  EXPECT_EQ(replicas_on(hard), 0);

  cut_power();
  for (const std::string& ssd : ssds) io->leave_free(ssd, 0);
  open();
  log_line();
  settle();
  EXPECT_EQ(replicas_on(hard), 3);
  crash();
  expect_contents();
}

TEST_F(Ssds, ShardsStayWhileNoHardDiskTakesACheckpoint) {
  create_with(3);
  put_stripes("doomed", 2);
  come_to_rest();
  for (const std::string& disk : hard) io->add_rule({disk, kSimWrite, kCheckpointDirectory});
  remove("doomed");
  pool->store().log().commit();
  EXPECT_EQ(shards(hard[0]).size(), 2);
  EXPECT_EQ(risk()["at_risk"], true);
  io->clear_rules();
  pool->store().log().commit();
  EXPECT_EQ(shards(hard[0]), Paths());
}

TEST_F(Ssds, MovedBytesStayAndDeletedOnesGoWhileNoHardDiskHasRoomForACheckpoint) {
  create_with(3);
  put_stripes("doomed", 2);
  write("kept", kStripeBytes / 8);
  pool->store().log().flush();
  come_to_rest();
  const StripeId sparse = pool->store().table().stripes({}, 3).back().stripe.id;
  for (const std::string& disk : hard) {
    io->add_rule({disk, kSimWrite, kCheckpointDirectory, SimFault::no_space});
  }
  remove("doomed");
  relocate(pool->store(), sparse);
  pool->store().log().commit();
  pass(2min);
  EXPECT_EQ(shards(hard[0]).size(), 1);
  EXPECT_TRUE(mentions(ask({{"verb", "status"}}, 1)["message"], "No hard disk takes a checkpoint"));
  close();
  open();
  pass(2min);
  close();

  io->clear_rules();
  unplug(ssds);
  EXPECT_EQ(ask_unmounted({{"verb", "status"}}, 1)["ssds"]["at_risk"], true);
  ask_unmounted({{"verb", "fsck"}, {"repair", true}, {"accept_loss", true}}, 4);
  open();
  const Attributes kept = pool->tree().lookup(kRootInode, "kept").value();
  std::vector<uint8_t> bytes(kept.size);
  EXPECT_EQ(pool->tree().read(kept.id, 0, bytes), bytes.size());
  EXPECT_TRUE(bytes == model["kept"]);
}

TEST_F(Ssds, MovedBytesGoOnceAHardDiskHasRoomAgain) {
  create_with(3);
  write("kept", kStripeBytes / 8);
  pool->store().log().flush();
  come_to_rest();
  for (const std::string& disk : hard) {
    io->add_rule({disk, kSimWrite, kCheckpointDirectory, SimFault::no_space});
  }
  relocate(pool->store(), pool->store().table().stripes({}, 1).front().stripe.id);
  pool->store().log().commit();
  EXPECT_EQ(shards(hard[0]).size(), 1);
  io->clear_rules();
  pool->store().log().commit();
  EXPECT_EQ(shards(hard[0]), Paths());
  expect_healthy();
}

TEST_F(Ssds, TheyComeAndGoWhileMountedAndFollowTheCode) {
  create_with(0, "rs:k=4,m=1");
  put_stripes("big", 2);
  EXPECT_TRUE(risk().is_null());
  for (const int on_hard_disks : {2, 0}) {
    ask({{"verb", "add"}, {"disk", ssds.emplace_back(new_disk())}, {"ssd", true}});
    EXPECT_EQ(replicas_on(hard), on_hard_disks);
  }
  EXPECT_EQ(disk_status(ssds[0])["role"], "ssd");
  EXPECT_TRUE(mentions(ask({{"verb", "convert"}, {"code", "4+2"}})["notes"], "With 1 SSD more"));
  EXPECT_EQ(replicas_on(hard), 3);
  ask({{"verb", "convert"}, {"code", "rs:k=4,m=1"}});
  EXPECT_EQ(replicas_on(hard), 0);

  ssds.push_back(new_disk());
  ask({{"verb", "remove"}, {"disk", ssds[0]}, {"onto", ssds[2]}});
  io->unplug(ssds[1]);
  ssds.push_back(new_disk());
  ask({{"verb", "rebuild"}, {"onto", {ssds[3]}}});
  io->wipe(ssds[2]);
  ask({{"verb", "add"}, {"disk", ssds[2]}, {"ssd", true}});
  EXPECT_EQ(risk()["members"], 2);
  EXPECT_EQ(replicas_on(hard), 0);
  expect_healthy();

  for (const int ssd : {2, 3}) ask({{"verb", "remove"}, {"disk", ssds[ssd]}});
  EXPECT_EQ(io->files(ssds[3]), Paths());
  EXPECT_FALSE(has_feature());
  crash();
  expect_healthy();
}

TEST_F(Ssds, BadRequestsChangeNothing) {
  create_with(1);
  const std::string small = new_disk(512 * kKiB);
  expect_refusal({{"verb", "add"}, {"disk", small}, {"ssd", true}}, "too little room");
  expect_refusal({{"verb", "remove"}, {"disk", ssds[0]}, {"onto", small}}, "too little room");
  expect_refusal({{"verb", "add"}, {"disk", small}, {"ssd", true}, {"spare", true}}, "spare");
  expect_refusal({{"verb", "add"}, {"disk", hard[0]}, {"ssd", true}}, "no SSD");
  expect_refusal({{"verb", "add"}, {"disk", ssds[0]}}, "is an SSD");
  expect_refusal({{"verb", "add"}, {"disk", ssds[0]}, {"ssd", true}}, "already a member");
  expect_refusal({{"verb", "remove"}, {"disk", hard[0]}, {"onto", ssds[0]}}, "already a member");
  expect_refusal({{"verb", "remove"}, {"disk", hard[0]}}, "there would be 5 disks");
  const Paths fresh = io->add_disks(2);
  EXPECT_THROW(Pool::create(fresh, {.members = options.members, .ssds = {small}}), Error);
  EXPECT_THROW(Pool::create(fresh, {.members = options.members, .ssds = {fresh[0]}}), Error);
  EXPECT_EQ(io->files(fresh[0]), Paths());
}

TEST(SsdAdvice, GoesToAFewSolidDevicesAmongRotatingOnes) {
  const Drives solid{.solid = 1};
  const Drives rotating{.rotating = 1};
  EXPECT_TRUE(suggest_ssds({{"/a", rotating}, {"/b", solid}, {"/c", rotating}})
                  .starts_with("/b does not rotate"));
  EXPECT_EQ(suggest_ssds({{"/a", solid}, {"/b", solid}}), "");
  EXPECT_EQ(suggest_ssds({{"/a", rotating}, {"/b", {}}}), "");
  EXPECT_EQ(suggest_ssds({{"/a", rotating}, {"/b", {.rotating = 1, .solid = 1}}}), "");
}

}  // namespace
}  // namespace mendfs
