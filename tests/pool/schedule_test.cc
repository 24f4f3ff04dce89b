// The schedule of snapshots, by an injected clock, the pages of a diff, and pools in trouble.

#include "fs/pool/schedule.h"

#include <algorithm>
#include <chrono>

#include "base/error.h"
#include "fs/tree/history/diff.h"
#include "tests/pool/pool_fixture.h"
#include "tests/support/sim_clock.h"

namespace mendfs {
namespace {

using namespace std::chrono_literals;

// Its date can be set apart from the time that passes.
class Calendar final : public SimClock {
 public:
  [[nodiscard]] int64_t unix_seconds() const override { return SimClock::unix_seconds() + error; }
  int64_t error = 0;
};

class Scheduled : public PoolTest {
 protected:
  Scheduled() {
    options.members.time = clock;
    options.tree.clock = [time = clock] { return Timestamp{time->unix_seconds(), 0}; };
  }

  Json schedule(const std::string& value, int exit_status = 0) {
    Json result = ask({{"verb", "set"}, {"settings", {{"snapshots", value}}}}, exit_status);
    settle();
    return result;
  }
  void pass(std::chrono::milliseconds time) {
    clock->sleep(time);
    settle();
  }
  void change_and_pass(std::chrono::milliseconds time) {
    write("file", 100);
    pool->tree().sync();
    settle();
    pass(time);
  }
  std::vector<std::string> names() {
    std::vector<std::string> all;
    for (const Snapshot& snapshot : pool->tree().snapshots().list()) all.push_back(snapshot.name);
    return all;
  }

  std::shared_ptr<Calendar> clock = std::make_shared<Calendar>();
};

using Names = std::vector<std::string>;

TEST_F(Scheduled, KeepsTheFirstOfEachPeriodAndAllMadeByHand) {
  create(3, "2+1");
  EXPECT_EQ(schedule("daily:2,hourly:3")["settings"]["snapshots"], "hourly:3,daily:2");
  ask({{"verb", "snapshot"}, {"action", "create"}, {"name", "mine"}});
  for (int hour = 0; hour < 30; ++hour) change_and_pass(1h);
  EXPECT_EQ(names(), (Names{"mine", "@GMT-2023.11.15-00.13.20", "@GMT-2023.11.16-00.13.20",
                            "@GMT-2023.11.16-03.13.20", "@GMT-2023.11.16-04.13.20",
                            "@GMT-2023.11.16-05.13.20"}));
  schedule("off");
  change_and_pass(48h);
  EXPECT_EQ(names().size(), 6);
  expect_healthy();
}

TEST_F(Scheduled, AnUnchangedPoolGetsNoneAndItsDisksNoRequest) {
  create(3, "2+1");
  schedule("hourly:24");
  change_and_pass(1h);
  pass(1min);
  pass(1min);
  const Names before = names();
  ASSERT_EQ(before.size(), 2);
  io->reset_counters();
  for (int hour = 0; hour < 50; ++hour) pass(1h);
  for (const std::string& disk : disks) {
    EXPECT_EQ(io->counters(disk).bytes_written + io->counters(disk).bytes_read, 0);
  }
  close();
  open();
  pass(1h);
  EXPECT_EQ(names(), before);
}

TEST_F(Scheduled, ABreakOrAWrongDateCostsOneSnapshot) {
  create(3, "2+1");
  schedule("daily:5");
  for (int day = 0; day < 5; ++day) change_and_pass(24h);
  const Names before = names();
  ASSERT_EQ(before.size(), 5);
  write("file", 100);
  close();
  clock->sleep(24h * 400);
  open();
  settle();
  clock->error = -clock->unix_seconds();
  change_and_pass(1h);
  clock->error = 0;
  change_and_pass(24h);
  const Names after = names();
  ASSERT_EQ(after.size(), 5);
  EXPECT_EQ(Names(after.begin(), after.begin() + 2), Names(before.begin() + 3, before.end()));
}

TEST_F(Scheduled, PruningFreesAFullPool) {
  create(3, "2+1", 8 * kMiB);
  const uint64_t bytes = fill();
  schedule("hourly:1");
  const std::vector<std::string> first = names();
  ASSERT_EQ(first.size(), 1);
  while (!model.empty()) remove(std::string(model.begin()->first));
  EXPECT_THROW(write("more", bytes / 2), Error);
  pass(1h);
  EXPECT_EQ(names().size(), 1);
  EXPECT_NE(names(), first);
  write("more", bytes / 2);
}

TEST_F(Scheduled, RefusesWhatItDoesNotUnderstand) {
  for (const char* text : {"", "hourly", "hourly:", "hourly:0", "hourly:-1", "hourly:2x", "often:1",
                           "daily:1,", "daily:1,daily:2", "daily:99999999999", "off,daily:1"}) {
    EXPECT_THROW(parse_retention(text), Error) << text;
  }
}

using Diff = PoolTest;

TEST_F(Diff, PagesHoldEachChangeOnce) {
  create(3, "2+1");
  for (const char* name : {"a", "b", "c", "same"}) write(name, 10);
  const Snapshot from = pool->tree().snapshots().create("from");
  remove("b");
  for (const char* name : {"a", "c", "d", "e"}) write(name, 5);
  Names paths;
  for (std::optional<uint64_t> next = 0; next;) {
    const DiffPage page = diff_paths(pool->meta(), {.from = from}, *next, 2);
    EXPECT_LE(page.changes.size(), 2);
    for (const PathChange& change : page.changes) paths.push_back(change.path);
    next = page.next;
  }
  EXPECT_EQ(paths, (Names{"/a", "/b", "/c", "/d", "/e"}));
}

using Incomplete = PoolTest;

TEST_F(Incomplete, ARollbackToItAsksForARepair) {
  create(3, "2+1");
  Snapshot snapshot = pool->tree().snapshots().create("a");
  snapshot.incomplete = true;
  with_txn(pool->meta(), [&](Txn& txn) { save_snapshot(txn, snapshot); });
  const Json result = ask({{"verb", "snapshot"}, {"action", "rollback"}, {"name", "a"}});
  EXPECT_NE(result["notes"].dump().find("fsck --repair"), std::string::npos) << result;
}

using FullWithSnapshots = PoolTest;

TEST_F(FullWithSnapshots, FilesThatNoSnapshotHasCanBeDeleted) {
  uint64_t capacity = 8 * kMiB;
  create(3, "2+1", capacity);
  for (int i = 0; i < 100; ++i) {
    write(std::to_string(i), 0);
    std::string value(4000, 0);
    for (char& byte : value) byte = static_cast<char>(random());
    pool->tree().set_xattr(pool->tree().resolve(std::to_string(i))->id, "user.bulk", value);
  }
  pool->tree().snapshots().create("good");
  write("deleted", 2 * kMiB);
  write("truncated", 2 * kMiB);
  fill();
  // Takes away the room for metadata too.
  for (int i = 0;; ++i) {
    ASSERT_LT(i, 100);
    close();
    capacity -= 128 * kKiB;
    for (const std::string& disk : disks) io->set_capacity(disk, capacity);
    open();
    try {
      remove(std::to_string(i));
    } catch (const Error& error) {
      ASSERT_EQ(error.code(), ENOSPC);
      break;
    }
  }
  pool->tree().set_attributes(pool->tree().resolve("truncated")->id, {.size = 2 * kMiB - 1});
  remove("deleted");
  pool->tree().set_attributes(pool->tree().resolve("truncated")->id, {.size = 0});
  settle();
  pool->tree().snapshots().rollback("good", "present");
  model = {{"0", {}}, {"99", {}}};
  expect_healthy();
}

TEST(Retention, WeeksStartOnMondayAndMonthsAndYearsOnTheirFirstDay) {
  constexpr int64_t kDay = 86400;
  constexpr int64_t kNewYear = 1'704'067'200;  // 2024, a Monday.
  std::vector<int64_t> times;
  for (int64_t day = -3; day < 40; ++day) times.push_back(kNewYear + day * kDay);
  const auto kept_days = [&](const char* text) {
    const std::vector<bool> kept = choose_kept(times, parse_retention(text));
    std::vector<int64_t> days;
    for (size_t index = 0; index < times.size(); ++index) {
      if (kept[index]) days.push_back((times[index] - kNewYear) / kDay);
    }
    return days;
  };
  EXPECT_EQ(kept_days("weekly:2"), (std::vector<int64_t>{28, 35, 39}));
  EXPECT_EQ(kept_days("monthly:2"), (std::vector<int64_t>{0, 31, 39}));
  EXPECT_EQ(kept_days("yearly:9"), (std::vector<int64_t>{-3, 0, 39}));
}

}  // namespace
}  // namespace mendfs
