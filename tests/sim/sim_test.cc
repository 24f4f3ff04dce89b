#include <gtest/gtest.h>

#include "fs/tree/maintenance.h"
#include "fs/tree/order.h"
#include "tests/sim/seeds.h"
#include "tests/sim/simulation.h"

namespace mendfs {
namespace {

TEST(Simulation, RandomLivesKeepThePromises) { live_each_seed(40, 10000, Simulation::run); }

TEST(Simulation, RandomLivesWithSsdsKeepThePromises) {
  live_each_seed(8, 3000, Simulation::run_with_ssds);
}

using Action = std::function<void(Simulation&)>;

struct Scenario {
  const char* name;
  int extra_disks;
  Action prepare;
  Action act;
  int ssds = 0;
};

void PrintTo(const Scenario& scenario, std::ostream* out) { *out << scenario.name; }

constexpr Shape kShape{"st:k=3,m=2,alpha=2", 5, 2};
constexpr Shape kOtherShape{"rs:k=2,m=1", 3, 1};
constexpr Shape kStrongerShape{"rs:k=4,m=3", 7, 3};

void lose_disk(Simulation& simulation) {
  simulation.unplug_disk();
  simulation.pool().tick();
}

void write_and_sync(Simulation& simulation) {
  simulation.operate(4);
  simulation.sync();
  simulation.fill(1);
  simulation.operate(4);
  simulation.sync();
}

void add_spare_and_lose_disk(Simulation& simulation) {
  simulation.unplug_disk();
  simulation.add_disk(true, true);
  simulation.pool().tick();
}

void miss_writes_and_return(Simulation& simulation) {
  simulation.unplug_disk();
  write_and_sync(simulation);
  simulation.return_disk();
}

void compact(Simulation& simulation) {
  Store& store = simulation.pool().store();
  for (const StripeUse& use : store.table().stripes({}, 2)) relocate(store, use.stripe.id);
  store.log().commit();
}

void scatter_and_sync(Simulation& simulation) {
  simulation.scatter();
  simulation.sync();
  insist(!unordered_files(simulation.pool().store()).empty(), "no file waits to be ordered");
}

void order(Simulation& simulation) {
  simulation.settle();
  simulation.sync();
}

void snapshot_and_write(Simulation& simulation) {
  simulation.take_snapshot();
  simulation.operate(30);
  simulation.sync();
}

void delete_snapshot(Simulation& simulation) {
  simulation.delete_snapshot();
  order(simulation);
}

std::vector<Scenario> scenarios() {
  const Action nothing = [](Simulation&) {};
  return {
      {"Commit", 0, nothing, write_and_sync},
      {"CommitAsADiskGoes", 0, &Simulation::unplug_disk, write_and_sync},
      {"Remount", 0, [](Simulation& s) { s.operate(8); }, &Simulation::remount},
      {"Compaction", 0, nothing, compact},
      {"Ordering", 0, scatter_and_sync, order},
      {"CompactionOfSnapshots", 0, snapshot_and_write, compact},
      {"DeleteASnapshot", 0, snapshot_and_write, delete_snapshot},
      {"Rollback", 0, snapshot_and_write, &Simulation::roll_back},
      {"CatchUp", 0, miss_writes_and_return, &Simulation::settle},
      {"RebuildOntoANewDisk", 0, lose_disk, [](Simulation& s) { s.rebuild(true, true); }},
      {"RebuildIntoFreeSpace", 1, lose_disk, [](Simulation& s) { s.rebuild(false, true); }},
      {"RebuildOntoASpare", 0, add_spare_and_lose_disk,
       [](Simulation& s) { s.rebuild(false, true); }},
      {"Add", 0, nothing, [](Simulation& s) { s.add_disk(false, true); }},
      {"Remove", 1, nothing, [](Simulation& s) { s.remove_disk(false, true); }},
      {"RemoveOnto", 0, nothing, [](Simulation& s) { s.remove_disk(true, true); }},
      {"ConvertDown", 0, nothing, [](Simulation& s) { s.convert(kOtherShape, true); }},
      {"ConvertUp", 2, nothing, [](Simulation& s) { s.convert(kStrongerShape, true); }},
      {"AddTheLastSsd", 0, nothing, &Simulation::add_ssd, 2},
      {"RemoveAnSsd", 0, nothing, [](Simulation& s) { s.remove_ssd(true); }, 3},
  };
}

class EachWrite : public testing::TestWithParam<Scenario> {
 protected:
  using Strike = std::function<void(Simulation&, uint64_t changes)>;

  // Returns the number of backing changes that the scenario made.
  static uint64_t live(uint64_t seed, uint64_t changes, const Strike& strike) {
    const Scenario& scenario = GetParam();
    Simulation simulation(seed,
                          {kShape, kShape.width + scenario.extra_disks, false, scenario.ssds});
    simulation.fill(2);
    simulation.operate(10);
    simulation.sync();
    scenario.prepare(simulation);
    const uint64_t before = simulation.io().counters().changes;
    strike(simulation, changes);
    simulation.attempt([&] { scenario.act(simulation); });
    const uint64_t made = simulation.io().counters().changes - before;
    simulation.attempt([&] { simulation.heal(); });
    return made;
  }

  // A full run strikes before every backing change in turn, and a quick one before a few.
  static void strike_in_turn(const Strike& strike) {
    const uint64_t seed = from_environment("MENDFS_SEED", 1);
    const uint64_t total = live(seed, 0, [](Simulation&, uint64_t) {});
    std::printf("MENDFS_SEED=%llu: %llu changes\n", static_cast<unsigned long long>(seed),
                static_cast<unsigned long long>(total));
    ASSERT_GT(total, 0);
    const uint64_t stride = full_run() ? 1 : divide_up(total, 5);
    for (uint64_t changes = stride / 2; changes < total; changes += stride) {
      trace(fmt::format("strike after {} changes", changes));
      ASSERT_EQ(failure_of([&] { live(seed, changes, strike); }), "") << "change " << changes;
    }
  }
};

TEST_P(EachWrite, SurvivesAPowerCut) {
  strike_in_turn([](Simulation& simulation, uint64_t changes) {
    simulation.io().cut_power_after(changes, changes % 2 == 0 ? SimLoss::all : SimLoss::random);
  });
}

TEST_P(EachWrite, SurvivesTheLossOfADisk) { strike_in_turn(&Simulation::unplug_disk_after); }

INSTANTIATE_TEST_SUITE_P(Simulation, EachWrite, testing::ValuesIn(scenarios()),
                         testing::PrintToStringParamName());

// Disks that all ignore one kind of sync behave as if the pool had left that sync out.
std::string failure_without(const std::optional<SimRule>& sync) {
  return failure_of([&] {
    Simulation simulation(1, {kShape, kShape.width});
    if (sync) simulation.io().add_rule(*sync);
    simulation.remove_disk(true, true);
    write_and_sync(simulation);
    simulation.test_status();
  });
}

TEST(Simulation, CatchesASyncThatIsLeftOut) {
  EXPECT_EQ(failure_without(std::nullopt), "");
  for (const SimRule& sync : std::initializer_list<SimRule>{
           {"", kSimSyncFile, kShardDirectory, SimFault::ignored},
           {"", kSimSyncDirectory, kShardDirectory, SimFault::ignored},
           {"", kSimSyncFile, ".log", SimFault::ignored},
           {"", kSimSyncFile, "label", SimFault::ignored},
       }) {
    EXPECT_NE(failure_without(sync), "") << sync.name << ", calls " << sync.ops;
  }
}

}  // namespace
}  // namespace mendfs
