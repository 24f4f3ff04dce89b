// The course of a random ordeal.

#include <array>
#include <nlohmann/json.hpp>

#include "tests/sim/ordeal/ordeal.h"

namespace mendfs {
namespace {

constexpr int kEpisodes = 2;
constexpr uint64_t kSeedsPerThreadedLife = 4;

constexpr std::array<Shape, 6> kShapes{{
    {"rs:k=1,m=1", 2, 1},
    {"rs:k=2,m=1", 3, 1},
    {"rs:k=3,m=1", 4, 1},
    {"st:k=2,m=2,alpha=2", 4, 2},
    {"rs:k=3,m=2", 5, 2},
    {"st:k=4,m=2,alpha=8", 6, 2},
}};

}  // namespace

void Ordeal::live(uint64_t seed, bool with_ssds) {
  Dice dice(seed * 3 + 2);
  OrdealSetup setup{dice.pick(kShapes)};
  setup.disks = setup.shape.width + (dice.one_in(3) ? 1 : 0);
  setup.threads = seed % kSeedsPerThreadedLife == 0;
  setup.synced_only = dice.one_in(2);
  if (with_ssds) setup.ssds = dice.one_in(4) ? 1 : setup.shape.tolerates + 1;
  setup.keys = keys_for_seed(seed);
  setup.compression = compression_of_seed(seed);
  Ordeal ordeal(seed, setup);
  if (dice.one_in(3)) ordeal.create_files(kFilesForManyBlocks, 8);
  ordeal.create_files(8, 64 * kKiB);
  ordeal.sync();
  for (int episode = 0; episode < kEpisodes; ++episode) {
    for (uint64_t left = dice.below(3); left > 0; --left) ordeal.random_use();
    if (dice.one_in(2)) ordeal.unmount();
    if (episode == 0 || dice.one_in(2)) ordeal.take_copy();
    for (uint64_t left = 1 + dice.below(5); left > 0; --left) ordeal.random_use();
    if (dice.one_in(3)) ordeal.unmount();
    if (dice.one_in(3)) ordeal.crash();
    if (dice.one_in(2)) ordeal.check_names_outlive_replicas();
    for (uint64_t rounds = 1 + dice.below(2); rounds > 0; --rounds) {
      for (uint64_t left = 1 + dice.below(2); left > 0; --left) ordeal.random_fault();
      for (uint64_t left = dice.below(6); left > 0; --left) ordeal.random_reaction();
    }
    if (dice.one_in(2)) ordeal.undo_swap();
    if (dice.one_in(2)) ordeal.return_disks();
    if (!ordeal.recover()) return;
  }
}

void Ordeal::random_ssd_use() {
  const uint64_t roll = dice_.below(3);
  if (roll < 2) {
    sync();
    trace(roll == 0 ? "a minute passes" : "a day passes");
    clock_->sleep(roll == 0 ? std::chrono::minutes(1) : std::chrono::hours(23));
    pass_time(std::chrono::minutes(1));
  }
  operate(4);
  sync();
  tick(2);
  check_loss_of_ssds();
}

void Ordeal::random_use() {
  mount();
  if (setup_.ssds > 0 && dice_.one_in(3)) return random_ssd_use();
  const uint64_t roll = dice_.below(100);
  operate(static_cast<int>(dice_.below(6)));
  if (roll < 20) return sync();
  if (roll < 30) return commit_in_haste(setup_.threads ? 30 : 3);
  if (roll < 45) return create_files(4, 64 * kKiB);
  if (roll < 65) return pass_time(std::chrono::minutes(1 + dice_.below(20)));
  if (roll < 75) return compact();
  if (roll < 85) return random_job();
  if (roll < 92) return tick(8);
  unmount();
}

void Ordeal::random_job() {
  const bool wait = dice_.one_in(2);
  if (faults_ == 0 && !hardship_ && dice_.one_in(4)) {
    send({{"verb", "add"}, {"disk", new_disk()}});
    return;
  }
  const Shape shape = dice_.pick(kShapes);
  if (shape.width > setup_.disks) return;
  tolerates_ = std::min(tolerates_, shape.tolerates);
  send({{"verb", "convert"}, {"code", shape.spec}, {"wait", wait}});
}

void Ordeal::random_fault() {
  if (setup_.ssds > 0 && dice_.one_in(4)) {
    std::vector<std::string> ssds = disks_with("label");
    std::erase_if(ssds, [](const std::string& path) { return !path.starts_with("/ssd"); });
    if (!ssds.empty() && has_a_hard_disk()) return lose_disks(ssds);
  }
  const uint64_t roll = dice_.below(100);
  if (roll < 10) return lose_disks(1);
  if (roll < 18) return lose_disks(tolerates_ + static_cast<int>(dice_.below(3)));
  if (roll < 26) return delete_replicas();
  if (roll < 54) {
    if (dice_.one_in(3)) rot_checkpoints(dice_.one_in(2));
    return rot_replicas(dice_.pick(std::array{".sst", ".sst", ".log", "MANIFEST", "CURRENT", ""}));
  }
  if (roll < 58) return rot_checkpoints(dice_.one_in(2));
  if (roll < 62) return rot_shards();
  if (roll < 68) return swap_in_copy({dice_.pick(disks_with(""))}, "");
  if (roll < 80) return swap_in_copy(disks_with("meta/"), roll < 74 ? "" : "meta");
  if (roll < 85) {
    mount();
    return fill_pool();
  }
  if (roll < 92) return crowd_disks();
  run_short();
}

void Ordeal::random_reaction() {
  if (dice_.one_in(8)) {
    const uint64_t changes = dice_.spread(200);
    trace(fmt::format("the power will go after {} changes", changes));
    const SimLoss kept = setup_.synced_only ? SimLoss::random : SimLoss::none;
    io_->cut_power_after(changes, setup_.synced_only && dice_.one_in(2) ? SimLoss::all : kept);
  }
  const uint64_t roll = dice_.below(100);
  if (roll < 50) {
    random_use();
    tick(4);
  } else if (roll < 70) {
    fsck(roll < 56);
  } else if (roll < 78) {
    send({{"verb", "rebuild"}});
  } else if (roll < 88) {
    unmount();
  } else if (roll < 95) {
    crash();
  } else {
    end_hardship();
  }
  io_->after_changes(0, nullptr);
  if (!io_->powered()) crash();
}

}  // namespace mendfs
