#pragma once

#include <functional>
#include <map>
#include <memory>
#include <string>
#include <vector>

#include "fs/control/service.h"
#include "tests/sim/workload.h"
#include "tests/support/sim_io.h"

namespace mendfs {

struct Shape {
  const char* spec;
  int width;
  int tolerates;
};

struct SimSetup {
  Shape shape{};
  int disks = 0;
  bool rebuilds_by_itself = false;  // With no grace period.
  int ssds = 0;
  SharedKeys keys;
  Compression compression;  // If it is on, a conversion may change it.
};

// Every third seed gets an encrypted pool, with each cipher in turn.
SharedKeys keys_for_seed(uint64_t seed);

// On for two seeds in five, so that it meets each other feature.
inline Compression compression_of_seed(uint64_t seed) {
  return Compression::parse(seed % 5 >= 2 ? "off" : seed % 5 == 0 ? "lz4" : "zstd:1");
}

// Prints every step of a simulation, and the pool's log, if MENDFS_SIM_TRACE is set.
void trace(const std::string& step);
void trace_pool_log();

// A real pool on simulated disks, in one thread, beside a model of its files. Any method throws
// Violation when the pool breaks a promise.
//
// Faults stay within the tolerance: they strike only "suspect" disks, of which there are never more
// than the weakest code in use tolerates, and a disk stays suspect until heal().
class Simulation {
 public:
  Simulation(uint64_t seed, const SimSetup& setup);

  // A whole random life, from the seed alone.
  static void run(uint64_t seed) { live(seed, false); }
  static void run_with_ssds(uint64_t seed) { live(seed, true); }

  [[nodiscard]] SimIo& io() const { return *io_; }
  [[nodiscard]] Pool& pool() const { return *pool_; }

  // Runs `action`. If the power goes meanwhile, recovers and checks the pool, and returns false.
  bool attempt(const std::function<void()>& action);

  // Actions.

  void operate(int count);
  // Writes about this many stripes.
  void fill(int stripes);
  // Writes a file in random order, which later ticks put in order.
  void scatter();
  void sync() { workload_.sync(pool_->tree()); }
  void take_snapshot() { workload_.take_snapshot(pool_->tree()); }
  void delete_snapshot() { workload_.delete_snapshot(pool_->tree()); }
  void roll_back() { workload_.roll_back(pool_->tree()); }
  void settle();
  void remount();
  // The pool must outlive a power cut now, with the loss of as many disks as status allows.
  void test_status();

  // Jobs. Without `wait`, later ticks do the work.

  void add_disk(bool spare, bool wait);
  void remove_disk(bool onto_new_disk, bool wait);
  void add_ssd();
  void remove_ssd(bool wait);
  void convert(const Shape& shape, bool wait);
  // Onto new disks, or else onto spares and into free space.
  void rebuild(bool onto_new_disks, bool wait);

  // Faults. Each does nothing if the pool could not tolerate it.

  void unplug_disk();
  void unplug_disk_after(uint64_t changes);
  void return_disk();
  void break_calls();
  void damage_files();
  // Ends the faults, returns or replaces the lost disks, and finishes all jobs. The pool must then
  // be whole.
  void heal();

 private:
  // Small disks get small metadata buffers, so that a short life flushes and compacts them.
  static constexpr uint64_t kDiskBytes = 32 * kMiB;

  struct Suspect {
    bool unplugged = false;
    // If an empty directory is at its path: the changes counted there until then.
    std::optional<uint64_t> shadowed;
    bool lies = false;  // It has ignored syncs.
  };

  static void live(uint64_t seed, bool with_ssds);
  void random_step();
  void random_job();
  void random_ssd_step();
  [[nodiscard]] std::vector<std::string> active_ssds() const;
  void fill_ssds(const std::vector<std::string>& ssds);
  void lose_ssds(const std::vector<std::string>& ssds);

  [[nodiscard]] PoolOptions options() const;
  std::vector<std::string> paths_to_open();
  void mount();
  void recover();
  void check_read_only(int losses);
  void check_clean();

  // Empty if no further disk may fail.
  std::string pick_suspect();
  [[nodiscard]] int spare_tolerance() const;
  void unplug(const std::string& path);
  void plug(const std::string& path);
  void check_untouched(const std::string& path) const;
  void end_faults();

  // These throw Error if the power has gone. With no suspects, ask() insists on success.
  Json send(const Json& request);
  Json ask(const Json& request);
  void adopt(const Json& request, const std::string& path);
  void finish_adoption();
  std::string new_disk();
  void note_members();
  [[nodiscard]] std::vector<std::string> active_disks() const;
  void replace_missing_disks();
  void finish_jobs();

  Dice dice_;
  SimSetup setup_;
  std::shared_ptr<SimIo> io_;
  Workload workload_;
  std::unique_ptr<Pool> pool_;
  std::vector<std::string> members_;  // Those that are certain to stay: none is joining or leaving.
  std::map<std::string, Suspect> suspects_;
  int tolerates_;           // By the weakest code that may be in use.
  int widest_;              // Of the codes that may be in use.
  bool may_lose_quorum_;    // So the pool is mounted with -o degraded.
  bool job_begun_ = false;  // Since the last heal().
  // A request that names a new disk, while it runs. After a crash, it must be possible to repeat
  // it.
  std::string adoption_;
  std::string adopted_path_;
  std::string removed_path_;
};

}  // namespace mendfs
