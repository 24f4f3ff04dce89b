#include <algorithm>

#include "tests/disk/sim_pool.h"
#include "tests/support/seed.h"

namespace mendfs {
namespace {

using Paths = std::vector<std::string>;
using Ids = std::vector<DiskId>;

struct Pool : SimPool {
  explicit Pool(int disks, uint64_t seed = 1) : SimPool(disks, seed) {
    members = Members::create(paths, options);
    members->set_replica_set({{id(0)}, 3, 1});
  }
  void open(const Paths& named) {
    members.reset();
    members = Members::open(named, options);
  }
  void raise_epoch() const { members->set_replica_set(members->replica_set()); }
  void write_alone(const Paths& named) {
    Paths away = paths;
    std::erase_if(away, [&](const auto& path) { return std::ranges::count(named, path) > 0; });
    members.reset();
    for (const std::string& path : away) io->unplug(path);
    open(named);
    members->allow_degraded();
    raise_epoch();
    members.reset();
    for (const std::string& path : away) io->plug(path);
  }
};

TEST(Create, RefusesAndLeavesNothing) {
  SimPool pool(4);
  const auto refused = [&](int code, const std::string& text, const Paths& paths) {
    return fails_with(code, text, [&] { Members::create(paths, pool.options); });
  };
  pool.io->set_contents("/disk1", "photo", "x");
  pool.io->open_directory("/disk2")->make_directory("lost+found");
  Members::create({"/disk3"}, pool.options);
  pool.io->add_disk("/disk0/inner");
  pool.io->add_disk("/disk3/inner");
  pool.io->reset_counters();
  EXPECT_TRUE(refused(ENOTEMPTY, "/disk1 is in use", {"/disk0", "/disk1"}));
  EXPECT_TRUE(refused(EEXIST, "/disk3 is in use", {"/disk0", "/disk3"}));
  EXPECT_TRUE(refused(EINVAL, "twice", {"/disk0", "/disk2", "/disk0"}));
  EXPECT_TRUE(refused(EINVAL, "nested", {"/disk0/inner", "/disk0"}));
  EXPECT_TRUE(refused(EINVAL, "nested", {"/disk3/inner"}));
  EXPECT_TRUE(refused(ENOENT, "/absent", {"/disk0", "/absent"}));
  EXPECT_EQ(pool.io->counters().changes, 0);

  pool.io->add_rule({.disk = "/disk2", .ops = kSimWrite});
  EXPECT_TRUE(refused(EIO, "/disk2", {"/disk0", "/disk2"}));
  EXPECT_TRUE(pool.io->open_directory("/disk0")->list(".").empty());
  EXPECT_EQ(pool.io->open_directory("/disk2")->list(".").size(), 1);
  pool.io->clear_rules();
  EXPECT_EQ(Members::create({"/disk0", "/disk2"}, pool.options)->list().size(), 2);
}

TEST(Open, FindsAllFromOneAndWritesNothing) {
  Pool pool(4);
  pool.members.reset();
  pool.io->reset_counters();
  pool.open({"/disk2"});
  EXPECT_EQ(pool.online(), 4);
  pool.members->probe();
  EXPECT_EQ(pool.io->counters().changes, 0);
  EXPECT_TRUE(fails_with(EBUSY, "in use", [&] { Members::open(pool.paths, pool.options); }));
}

TEST(Open, KnowsDisksByLabelNotByPath) {
  Pool pool(3);
  pool.members.reset();
  pool.io->move_disk("/disk0", "/moved");
  pool.io->move_disk("/disk1", "/disk0");
  pool.open({"/disk2", "/moved", "/disk0"});
  EXPECT_EQ(pool.members->disk(Pool::id(1))->path(), "/disk0");
  pool.raise_epoch();
  pool.open({"/moved"});
  EXPECT_EQ(pool.online(), 3);
}

TEST(Open, RefusesStrangersAndTwinsByName) {
  Pool pool(3);
  pool.io->add_disk("/foreign");
  Members::create({"/foreign"}, pool.options);
  pool.io->copy_disk("/disk1", "/twin");
  EXPECT_TRUE(fails_with(EINVAL, "/foreign is a member of another pool", [&] {
    pool.open({"/foreign", "/disk0", "/disk1"});
  }));
  EXPECT_TRUE(fails_with(EINVAL, "/disk1 and /twin are two copies", [&] {
    pool.open({"/disk0", "/disk1", "/twin"});
  }));
}

TEST(Open, ACopyNeverJoinsTheOriginal) {
  Pool pool(3);
  pool.members.reset();
  pool.io->copy_disk("/disk0", "/copy0");
  pool.io->copy_disk("/disk1", "/copy1");
  pool.io->reset_counters();
  // From the second round on, the copies are at their own remembered paths.
  for (int round = 0; round < 2; ++round) {
    pool.open({"/copy0", "/copy1"});
    pool.raise_epoch();
    pool.members->probe();
    EXPECT_EQ(pool.online(), 2);
  }
  EXPECT_EQ(pool.io->counters("/disk2").changes, 0);
  pool.open(pool.paths);
  pool.raise_epoch();
  EXPECT_TRUE(fails_with(EINVAL, "diverged", [&] { pool.open({"/copy0", "/copy1", "/disk2"}); }));
}

TEST(Open, HalvesAreReadOnlyAndCannotDivergeUnnoticed) {
  Pool pool(4);
  pool.members.reset();
  pool.io->unplug("/disk2");
  pool.io->unplug("/disk3");
  pool.open(pool.paths);
  EXPECT_FALSE(pool.members->writable());
  EXPECT_TRUE(fails_with(EROFS, "/disk3", [&] { pool.raise_epoch(); }));
  pool.io->plug("/disk2");
  pool.io->plug("/disk3");

  for (int round = 0; round < 20; ++round) pool.write_alone({"/disk0", "/disk1"});
  pool.open(pool.paths);
  EXPECT_EQ(pool.online(), 4);
  pool.write_alone({"/disk2", "/disk3"});
  EXPECT_TRUE(fails_with(EINVAL, "diverged", [&] { pool.open(pool.paths); }));

  pool.io->unplug("/disk0");
  pool.io->unplug("/disk1");
  pool.open(pool.paths);
  pool.io->plug("/disk0");
  EXPECT_TRUE(pool.members->probe().returned.empty());
  EXPECT_NE(pool.members->describe_missing().find("diverged"), std::string::npos);
}

TEST(Probe, AMinorityStopsWritingThoughItHoldsEverything) {
  Pool pool(3);
  pool.io->unplug("/disk1");
  pool.io->unplug("/disk2");
  pool.members->probe();
  EXPECT_FALSE(pool.members->writable());
}

TEST(Probe, AnEmptyDirectoryIsMissingUntilAdopted) {
  Pool pool(4);
  pool.io->wipe("/disk1");
  pool.io->add_disk("/disk2");
  pool.io->reset_counters();
  pool.raise_epoch();
  EXPECT_EQ(pool.members->probe().lost, (Ids{Pool::id(1), Pool::id(2)}));
  EXPECT_TRUE(pool.members->writable());
  pool.raise_epoch();
  EXPECT_EQ(pool.io->counters("/disk1").changes, 0);
  EXPECT_TRUE(pool.io->files("/disk2").empty());

  const DiskId added = pool.members->adopt("/disk1", Role::active, Pool::id(1));
  EXPECT_EQ(pool.members->list().at(1).member.successor, added);
  pool.members->forget(Pool::id(1));
  pool.open({"/disk1"});
  EXPECT_EQ(pool.members->list().size(), 4);
  EXPECT_EQ(pool.online(), 3);
}

TEST(Probe, ADiskReturnsOnlyOnceItCanWrite) {
  Pool pool(3);
  const uint64_t generation = pool.members->generation();
  pool.io->unplug("/disk1");
  EXPECT_FALSE(pool.members->probe(Pool::id(1)));
  EXPECT_GT(pool.members->generation(), generation);
  EXPECT_EQ(pool.members->probe().lost, Ids{Pool::id(1)});
  pool.io->plug("/disk1");
  pool.io->add_rule({.disk = "/disk1", .ops = kSimWrite});
  EXPECT_TRUE(pool.members->probe().returned.empty());
  pool.io->clear_rules();
  EXPECT_EQ(pool.members->probe().returned, Ids{Pool::id(1)});
}

void overwrite(SimIo& io, const std::string& disk, const std::string& copy) {
  for (const std::string& name : io.files(copy))
    io.set_contents(disk, name, io.contents(copy, name));
}

TEST(Probe, AnOlderCopyInPlaceIsAttachedAnew) {
  for (const bool change_comes_first : {false, true}) {
    Pool pool(3);
    pool.io->copy_disk("/disk1", "/backup");
    pool.raise_epoch();
    const auto before = pool.members->disk(Pool::id(1));
    overwrite(*pool.io, "/disk1", "/backup");
    if (change_comes_first) pool.raise_epoch();
    EXPECT_EQ(pool.members->probe().lost, Ids{Pool::id(1)});
    pool.members->probe();
    EXPECT_EQ(pool.online(), 3);
    EXPECT_NE(pool.members->disk(Pool::id(1)), before);
    EXPECT_TRUE(pool.members->list().at(1).older_copy);
    EXPECT_FALSE(pool.members->list().at(0).older_copy);
    EXPECT_TRUE(pool.members->writable());
  }
}

TEST(Open, ACopyThatIsOneChangeBehindIsOlderButADiskThatWasAwayIsNot) {
  Pool pool(3);
  pool.io->copy_disk("/disk1", "/backup");
  pool.io->unplug("/disk2");
  pool.members->probe();
  pool.raise_epoch();
  pool.members.reset();
  pool.io->plug("/disk2");
  overwrite(*pool.io, "/disk1", "/backup");
  pool.open(pool.paths);
  EXPECT_TRUE(pool.members->list().at(1).older_copy);
  EXPECT_FALSE(pool.members->list().at(2).older_copy);
}

TEST(Probe, AHungDiskHoldsUpNeitherOpenNorProbe) {
  Pool pool(4);
  pool.members.reset();
  pool.options.disk = {.deadline = std::chrono::milliseconds(500)};
  pool.io->add_rule({.disk = "/disk3", .fault = SimFault::hang});
  pool.open(pool.paths);
  pool.io->add_rule({.disk = "/disk2", .fault = SimFault::hang});
  EXPECT_EQ(pool.members->probe().lost, Ids{Pool::id(2)});
  EXPECT_EQ(pool.online(), 2);
  pool.io->clear_rules();
}

TEST(Labels, DamageIsReportedUntilHealed) {
  Pool pool(3);
  pool.io->flip_bit("/disk0", "label.0", 40);
  pool.io->remove_file("/disk2", "label.1");
  pool.open(pool.paths);
  const Ids damaged = {Pool::id(0), Pool::id(2)};
  EXPECT_EQ(pool.members->check_labels(false), damaged);
  pool.raise_epoch();
  EXPECT_TRUE(pool.members->check_labels(false).empty());
  EXPECT_EQ(pool.members->check_labels(true), damaged);

  pool.io->flip_bit("/disk1", "label.0", 40);
  pool.io->set_contents("/disk1", "label.1", "");
  EXPECT_TRUE(pool.members->probe().lost.empty());
  EXPECT_EQ(pool.members->check_labels(true).size(), 2);
  EXPECT_TRUE(pool.members->check_labels(true).empty());
}

TEST(Labels, TheSecondRoundOfAChangeTakesItsDraftsFromTheFirst) {
  Pool pool(3);
  pool.io->set_contents("/disk1", "label.0.next", pool.io->contents("/disk1", "label.0"));
  pool.io->reset_counters();
  pool.raise_epoch();
  EXPECT_EQ(pool.io->counters("/disk1", "label.0.new").bytes_written, kBlockBytes);
  EXPECT_EQ(pool.io->files("/disk1", "label").size(), 2);
  EXPECT_EQ(decode_label(pool.io->contents("/disk1", "label.0")).roster.settled,
            pool.members->stamp());

  // A draft that did not land is written again.
  pool.io->add_rule({.ops = kSimWrite, .name = "label.1.next", .fault = SimFault::ignored});
  pool.raise_epoch();
  EXPECT_TRUE(pool.members->check_labels(false).empty());
  EXPECT_EQ(decode_label(pool.io->contents("/disk1", "label.1")).roster.settled,
            pool.members->stamp());
}

TEST(Labels, AFullDiskStaysAMember) {
  Pool pool(3);
  pool.io->set_capacity("/disk1", pool.io->used_bytes("/disk1"));
  pool.members->set_role(Pool::id(2), Role::leaving);
  EXPECT_EQ(pool.online(), 3);
  pool.members.reset();
  pool.io->unplug("/disk0");
  pool.io->unplug("/disk2");
  pool.open(pool.paths);
  EXPECT_EQ(pool.members->list().at(2).member.role, Role::leaving);
}

TEST(Labels, AnInterruptedAdoptionCanBeRepeated) {
  for (uint64_t changes = 0;; ++changes) {
    SCOPED_TRACE(changes);
    Pool pool(2, changes);
    pool.io->add_disk("/new");
    const bool done =
        pool.survives(changes, SimLoss::random, [&] { pool.members->adopt("/new", Role::active); });
    pool.io->power_on();
    pool.open(pool.paths);
    if (!done && pool.members->list().size() == 2) pool.members->adopt("/new", Role::active);
    pool.open({"/new"});
    ASSERT_EQ(pool.online(), 3);
    if (done) break;
  }
}

// Each session has another majority, and most are cut short in the middle of a change.
TEST(Labels, CrashesNeitherLoseAChangeNorLookLikeDivergence) {
  auto random = seeded_random();
  Pool pool(3, random());
  uint64_t acknowledged = 1;
  for (uint64_t round = 2; round < 1500; ++round) {
    const std::string away = random() % 8 == 0 ? "" : pool.paths[random() % 3];
    if (!away.empty()) pool.io->unplug(away);
    pool.open(pool.paths);
    ASSERT_GE(pool.members->replica_set().commit, acknowledged);
    ASSERT_TRUE(pool.members->check_labels(false).empty());
    ASSERT_TRUE(std::ranges::none_of(pool.members->list(), &MemberStatus::older_copy));
    pool.survives(random() % 42, SimLoss::random, [&] {
      pool.members->set_replica_set({{Pool::id(0)}, 2, round});
      acknowledged = round;
    });
    pool.io->power_on();
    if (!away.empty()) pool.io->plug(away);
  }
  EXPECT_GT(acknowledged, 1);
}

}  // namespace
}  // namespace mendfs
