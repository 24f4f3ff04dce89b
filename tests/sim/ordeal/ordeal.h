#pragma once

#include "tests/sim/ordeal/user.h"
#include "tests/sim/simulation.h"
#include "tests/support/sim_clock.h"

namespace mendfs {

struct OrdealSetup {
  Shape shape{};
  int disks = 0;
  bool threads = false;  // The product's own, in place of ticks.
  // `extract` sees only what is synced, so that a power cut is no excuse for a loss.
  bool synced_only = false;
  int ssds = 0;
  SharedKeys keys;
  Compression compression;
};

// A real pool on simulated disks, with faults beyond its tolerance. After each step that mendfs
// takes, `extract` runs on a snapshot of the disks, and must save all that it could before. Any
// method throws Violation when the pool breaks a promise.
class Ordeal {
 public:
  Ordeal(uint64_t seed, const OrdealSetup& setup);
  Ordeal(const Ordeal&) = delete;
  Ordeal& operator=(const Ordeal&) = delete;
  ~Ordeal();

  // So many fill several blocks of a table, so that rot can leave a part of it.
  static constexpr int kFilesForManyBlocks = 250;

  // A whole random life, from the seed alone.
  static void run(uint64_t seed) { live(seed, false); }
  static void run_with_ssds(uint64_t seed) { live(seed, true); }

  // Those that are plugged in, and have a file whose name contains `part`.
  [[nodiscard]] std::vector<std::string> disks_with(const std::string& part) const;

  // Steps. Those that need a mounted pool do nothing without one.

  void mount(bool accept_loss = false);
  void unmount();
  void crash();
  void operate(int count);
  void create_files(int count, uint64_t most_bytes);
  void sync();
  // Small commits in one step, with no pause in which the pool's threads could finish.
  void commit_in_haste(int count);
  void tick(int count);
  // With the commits and the upkeep that a mounted pool does meanwhile.
  void pass_time(std::chrono::minutes time);
  void compact();
  // To the mounted pool, or else as a command that opens it.
  Json send(const Json& request);
  // What it calls repaired, a second one must not find.
  Json fsck(bool accept_loss);
  // Ends the faults and does what the guide says. The pool must then be whole and writable. False
  // if not even `extract` can open it.
  bool recover();

  // Faults.

  void lose_disks(int count);
  void lose_disks(const std::vector<std::string>& disks);
  void return_disks();
  void delete_replicas();
  // In each replica, a file whose name contains `part`.
  void rot_replicas(const std::string& part);
  // With `alike`, at the same place on every member.
  void rot_checkpoints(bool alike);
  void rot_shards();
  void take_copy() { copy_ = io_->snapshot(); }
  // Puts back the copy of these disks, or of one folder on them.
  void swap_in_copy(std::vector<std::string> disks, const std::string& folder);
  void undo_swap();
  void fill_pool();
  void crowd_disks();
  void run_short();

  // On a snapshot, deletes every replica, and repairs the pool.
  void check_names_outlive_replicas();
  // On a snapshot, loses every SSD and as many disks as the code tolerates. That may cost no more
  // than status says, and never more than a day.
  void check_loss_of_ssds();

 private:
  static constexpr uint64_t kDiskBytes = 32 * kMiB;

  struct Swap {
    std::shared_ptr<SimIo> originals;
    std::vector<std::string> disks;
    std::string folder;
    Haul before;
    bool harmless = false;
    uint64_t faults = 0;
    uint64_t writers = 0;
  };

  static void live(uint64_t seed, bool with_ssds);
  void random_use();
  void random_ssd_use();
  void random_job();
  void random_fault();
  void random_reaction();

  [[nodiscard]] PoolOptions options() const;
  [[nodiscard]] PoolOptions options_on(std::shared_ptr<SimIo> snapshot) const;
  [[nodiscard]] bool writing() const { return pool_ && pool_->writable(); }
  // Runs one step of mendfs, and checks what it has left. False if it failed.
  bool step(const std::string& what, const std::function<void()>& action);
  void resume();
  std::string new_disk();

  Haul extract_now();
  [[nodiscard]] bool cannot_know() const { return rolled_back_ && !witnessed_; }
  void check_no_worse(const std::string& what);
  // Runs a fault. One that is `harmless` to a whole pool must cost it nothing.
  void strike(bool harmless, const std::function<void()>& fault);
  void rot(const std::string& disk, const std::string& folder, const std::string& part);
  void note_struck_shards();
  void end_hardship();

  void replace_missing_disks();
  [[nodiscard]] bool has_a_hard_disk() const;
  void discard_lost_files(const Json& check);

  Dice dice_;
  OrdealSetup setup_;
  std::shared_ptr<SimIo> io_;
  std::shared_ptr<SimClock> clock_ = std::make_shared<SimClock>();
  Chronicle chronicle_;
  User user_;
  std::vector<std::string> paths_;  // Of all disks that there have been.
  std::set<std::string> unplugged_;
  int tolerates_;  // By the weakest code that may be in use.
  std::unique_ptr<Pool> pool_;

  Haul saved_;                  // By the last `extract`.
  uint64_t saved_changes_ = 0;  // The backing changes until then.
  bool user_changes_ = false;   // A writer may have changes that `saved_` lacks.

  uint64_t faults_ = 0;          // Since the pool was last whole.
  bool hardship_ = false;        // Calls may fail for want of space, descriptors or memory.
  bool closed_ = false;          // The last writer ended in order.
  bool rolled_back_ = false;     // The replicas may have lost their last commits without a trace.
  bool witnessed_ = false;       // Some member's checkpoint is of the last commit.
  bool shards_struck_ = false;   // Some are damaged or gone on disks that are there.
  bool struck_unsaved_ = false;  // Those may be of stripes that no commit names yet.
  uint64_t writers_ = 0;         // Rises whenever the pool may have been written to.
  std::shared_ptr<SimIo> copy_;
  std::optional<Swap> swap_;
};

}  // namespace mendfs
