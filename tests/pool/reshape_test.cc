#include "tests/pool/pool_fixture.h"

namespace mendfs {
namespace {

using Reshape = PoolTest;

Json add(const std::string& disk) { return {{"verb", "add"}, {"disk", disk}}; }
Json convert(const std::string& spec) { return {{"verb", "convert"}, {"code", spec}}; }
Json drain(const std::string& disk, const Json& onto = nullptr) {
  return {{"verb", "remove"}, {"disk", disk}, {"onto", onto}};
}
Json in_background(Json request) {
  request["wait"] = false;
  return request;
}

TEST_F(Reshape, UnequalDisksFillTogether) {
  constexpr uint64_t kUnit = 8 * kMiB;
  for (const uint64_t size : {1, 1, 2, 2, 3, 3, 4, 4}) new_disk(size * kUnit);
  create(0);
  // The four largest disks are in every stripe or nearly so, and the other four share two shards.
  uint64_t small_rooms = 0;
  std::vector<uint64_t> rooms;
  for (const auto& [disk, room] : pool->store().log().disk_room(Purpose::user))
    rooms.push_back(room);
  for (int i = 0; i < 6; ++i) small_rooms += rooms[i];
  const uint64_t depth = std::min(small_rooms / 4, (rooms[0] + rooms[1] + rooms[2] + rooms[3]) / 2);
  // At this shard size, a file's header and checksums are a seventeenth of it.
  const double allowed = static_cast<double>(4 * depth) * 16 / 17;
  const auto predicted = status()["space"]["free_bytes"].get<double>();
  const auto written = static_cast<double>(fill());
  std::printf("usable: %.4f, df: %.4f\n", written / allowed, predicted / written);
  EXPECT_GE(written, 0.95 * allowed);
  EXPECT_NEAR(predicted, written, 0.05 * written);
}

TEST_F(Reshape, OnlyARebuildTakesReservedRoom) {
  options.grace = std::chrono::seconds(0);
  create(7, "4+2", 8 * kMiB);
  put_stripes("a", 8);
  write("reserved", 0);
  pool->tree().allocate(pool->tree().lookup(kRootInode, "reserved")->id,
                        {0, pool->store().log().space().free_bytes}, true);
  expect_healthy();
  for (const Json& request : {drain(disks[0]), convert("3+3")}) {
    EXPECT_NE(ask(request, 2).value("error", "").find("fallocate"), std::string::npos);
    expect_refusal(request, "fallocate");
    open();
  }

  settle();
  io->unplug(disks[0]);
  settle();
  EXPECT_EQ(status()["can_lose"], 2);
  const Json warning = ask({{"verb", "status"}}, 1);
  EXPECT_NE(warning.value("message", "").find("no longer covered"), std::string::npos);
  EXPECT_TRUE(warning.value("next_command", "").starts_with("mendfs add"));
  ask(add(new_disk(8 * kMiB)));
  expect_healthy();
  const std::string heir = new_disk(8 * kMiB);
  ask(drain(disks[1], heir));
}

TEST_F(Reshape, AddMakesAFullPoolTakeMore) {
  create(6, "4+2", 8 * kMiB);
  const auto before = static_cast<double>(fill());
  const Json result = ask(add(new_disk(8 * kMiB)));
  EXPECT_GT(result["bytes_rebuilt"], 0);
  EXPECT_EQ(result["bytes_read"], result["rs_bytes_read"]) << "shards are copied, not decoded";
  EXPECT_GE(static_cast<double>(fill()), 0.9 * before / 6);
  expect_healthy();
}

TEST_F(Reshape, AddMovesNothingWhileThereIsRoomAndAdvisesAWiderCode) {
  create(6);
  put_stripes("a", 8);
  EXPECT_EQ(ask(add(new_disk()))["bytes_rebuilt"], 0);
  EXPECT_NE(ask(add(new_disk()))["notes"].dump().find("--code 6+2"), std::string::npos);
  expect_refusal(add(disks[0]), "already a member");
  io->unplug(disks[0]);
  expect_refusal(add(disks[0]), "rebuild");
}

TEST_F(Reshape, RemoveKeepsTheRedundancyAndRepairsWhatItCannotRead) {
  create(7);
  put_stripes("a", 20);
  rot(disks[0], 2);
  ask(in_background(drain(disks[0])));
  for (int ticks = 0; ticks < 2; ++ticks) pool->tick();
  EXPECT_EQ(status()["jobs"][0]["job"], "remove");
  while (pool->tick()) ASSERT_EQ(status()["can_lose"], 2);
  EXPECT_TRUE(disk_status(disks[0]).is_null());
  EXPECT_TRUE(io->files(disks[0]).empty());
  expect_healthy();
  expect_contents_without({disks[1], disks[2]});
}

TEST_F(Reshape, RemoveOntoANewDiskCopies) {
  create(6);
  put_stripes("a", 10);
  close();
  expect_refusal(drain(disks[0]), "--onto");
  expect_refusal(drain(disks[0], disks[1]), "already a member");
  expect_refusal(drain("/elsewhere"), "not a member");
  const std::string target = new_disk();
  const Json result = ask_unmounted(drain(disks[0], target));
  EXPECT_LE(result["bytes_read"], result["bytes_rebuilt"]);
  EXPECT_EQ(shards(target).size(), 10);
  expect_contents_without({disks[1], disks[2]});
}

TEST_F(Reshape, AddCallsOffARemoval) {
  create(7);
  put_stripes("a", 10);
  ask(in_background(drain(disks[0])));
  for (int ticks = 0; ticks < 3; ++ticks) pool->tick();
  ask(add(disks[0]));
  EXPECT_EQ(disk_status(disks[0])["state"], "online");
  expect_healthy();
}

TEST_F(Reshape, RefusesWhatWouldNotFit) {
  create(7, "4+2", 6 * kMiB);
  fill();
  expect_refusal(drain(disks[0]), "would not fit");
  expect_refusal(drain(disks[0], new_disk(kMiB)), "would not fit");
  expect_refusal(convert("3+3"), "would not fit");
  expect_refusal(convert("6+3"), "takes 9 disks");
  expect_refusal(convert("nonsense"), "nonsense");
}

TEST_F(Reshape, ConvertReportsTheWeakestStripeAndResumes) {
  create(9);
  put_stripes("a", 12);
  write("tail", 1000);
  ask(in_background(convert("rs:k=6,m=3")));
  for (int ticks = 0; ticks < 6; ++ticks) pool->tick();
  EXPECT_EQ(status()["can_lose"], 2);
  EXPECT_EQ(status()["metadata"]["replicas"], 4);
  pool->store().log().commit();
  crash();
  EXPECT_EQ(ask_unmounted({{"verb", "status"}}, 1)["next_command"],
            "mendfs convert /disk0 --code rs:k=6,m=3");
  open();
  settle();
  EXPECT_EQ(status()["can_lose"], 3);
  expect_healthy();
  expect_contents_without({disks[0], disks[1], disks[2]});

  EXPECT_EQ(ask_unmounted(convert("8+1"))["can_lose"], 1);
  open();
  EXPECT_EQ(status()["metadata"]["replicas"], 2);
  expect_healthy();
}

TEST_F(Reshape, ConvertWidensAFullPool) {
  create(7, "4+2", 6 * kMiB);
  fill();
  ask(convert("rs:k=5,m=2"));
  EXPECT_GT(fill(), 0);
  expect_healthy();
}

// Whatever the disks and however full they are, a request is either refused or carried out.
TEST_F(Reshape, WhatIsAcceptedOnAFullPoolIsFinished) {
  for (int i = 0; i < 6; ++i) new_disk((4 + random() % 3) * kMiB);
  create(0);
  fill();
  const std::vector<std::string> specs = {"4+2", "rs:k=5,m=1", "rs:k=5,m=2",
                                          "6+2", "rs:k=6,m=3", "rs:k=7,m=2"};
  for (int round = 0; round < 14; ++round) {
    const Json members = status()["disks"];
    Json request = convert(specs[random() % specs.size()]);
    if (members.size() < 9 && random() % 2 == 0) {
      request = add(new_disk((4 + random() % 3) * kMiB));
    } else if (random() % 4 == 0) {
      request = drain(members[random() % members.size()]["path"]);
    }
    const int ended = count_events(Event::Kind::job_ended);
    const Json result = serve(*pool, request);
    const bool refused = result.contains("error") && count_events(Event::Kind::job_ended) == ended;
    ASSERT_TRUE(refused || result["exit_status"] == 0) << request << " gave " << result;
    if (random() % 3 == 0) fill();
  }
  expect_healthy();
}

}  // namespace
}  // namespace mendfs
