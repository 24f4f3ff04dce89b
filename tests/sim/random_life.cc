#include <array>

#include "tests/sim/simulation.h"

namespace mendfs {
namespace {

constexpr int kSteps = 24;

constexpr std::array<Shape, 10> kShapes{{
    {"rs:k=1,m=1", 2, 1},
    {"rs:k=2,m=1", 3, 1},
    {"rs:k=3,m=1", 4, 1},
    {"st:k=2,m=2,alpha=2", 4, 2},
    {"lineback:k=2,m=2", 4, 2},
    {"rs:k=3,m=2", 5, 2},
    {"msr-piggyback:k=3,m=2", 5, 2},
    {"st:k=4,m=2,alpha=8", 6, 2},
    {"piggyback:k=4,m=2,s=1,kp=2", 6, 2},
    {"st:k=4,m=3,alpha=3", 7, 3},
}};

}  // namespace

void Simulation::live(uint64_t seed, bool with_ssds) {
  Dice dice(seed * 3 + 1);
  SimSetup setup{dice.pick(kShapes)};
  setup.disks = setup.shape.width + (dice.one_in(2) ? 0 : static_cast<int>(dice.below(4)));
  setup.rebuilds_by_itself = dice.one_in(4);
  if (with_ssds) setup.ssds = dice.one_in(3) ? 1 : setup.shape.tolerates + 1;
  setup.keys = keys_for_seed(seed);
  setup.compression = compression_of_seed(seed);
  Simulation simulation(seed, setup);
  simulation.fill(2);
  for (int step = 0; step < kSteps; ++step) {
    if (seed % 2 == 1 && dice.one_in(3)) {
      simulation.attempt([&] { simulation.workload_.use_snapshots(simulation.pool().tree()); });
    }
    simulation.attempt([&] { simulation.random_step(); });
    simulation.attempt([&] { simulation.operate(static_cast<int>(dice.below(8))); });
  }
  simulation.attempt([&] { simulation.heal(); });
  simulation.attempt([&] { simulation.test_status(); });
}

void Simulation::random_step() {
  if (setup_.ssds > 0 && dice_.one_in(6)) return random_ssd_step();
  const uint64_t roll = dice_.below(100);
  const SimLoss loss = dice_.pick(std::array{SimLoss::all, SimLoss::random, SimLoss::none});
  if (roll < 26) return sync();
  if (roll < 40) {
    trace("tick");
    for (uint64_t ticks = dice_.spread(16); ticks > 0 && io_->powered(); --ticks) pool_->tick();
    return;
  }
  if (roll < 42) return scatter();
  if (roll < 45) return fill(1);
  if (roll < 55) return random_job();
  if (roll < 60) return unplug_disk();
  if (roll < 64) return unplug_disk_after(dice_.spread(200));
  if (roll < 72) return break_calls();
  if (roll < 78) return damage_files();
  if (roll < 81) return return_disk();
  if (roll < 85) return heal();
  if (roll < 87) return remount();
  if (roll < 89) return test_status();
  if (roll < 91) return io_->cut_power(loss);
  const uint64_t changes = dice_.spread(300);
  trace(
      fmt::format("the power will go after {} changes, loss {}", changes, static_cast<int>(loss)));
  io_->cut_power_after(changes, loss);
  if (dice_.one_in(3)) random_job();
}

void Simulation::random_job() {
  const bool wait = dice_.one_in(2);
  const bool variant = dice_.one_in(2);
  const uint64_t roll = dice_.below(suspects_.empty() ? 3 : 5);
  if (roll == 0) return add_disk(variant, wait);
  if (roll == 1) return remove_disk(variant, wait);
  if (roll == 2) return convert(dice_.pick(kShapes), wait);
  rebuild(variant, wait);
}

}  // namespace mendfs
