#include "tests/sim/simulation.h"

#include <algorithm>
#include <cstdio>
#include <cstdlib>

#include "base/log.h"
#include "base/random.h"

namespace mendfs {
namespace {

constexpr uint64_t kShardBytes = 32 * kKiB;
constexpr uint64_t kMostWriteBytes = 96 * kKiB;
constexpr int kMostTicks = 5000;

bool tracing() {
  static const bool on = std::getenv("MENDFS_SIM_TRACE") != nullptr;
  return on;
}

}  // namespace

void trace(const std::string& step) {
  if (tracing()) std::fprintf(stderr, "%s\n", step.c_str());
}

SharedKeys keys_for_seed(uint64_t seed) {
  if (seed % 3 != 0) return nullptr;
  return Keys::generate(seed / 3 % 2 == 0 ? Algorithm::aes_gcm : Algorithm::chacha_poly);
}

void trace_pool_log() {
  set_log(tracing() ? LogTarget::standard_error : LogTarget::nowhere, LogLevel::info);
}

Simulation::Simulation(uint64_t seed, const SimSetup& setup)
    : dice_(seed),
      setup_(setup),
      io_(std::make_shared<SimIo>(seed)),
      workload_(~seed, kRootInode, kMostWriteBytes, trace),
      members_(io_->add_disks(setup.disks, kDiskBytes)),
      tolerates_(setup.shape.tolerates),
      widest_(setup.shape.width),
      may_lose_quorum_(2 * tolerates_ >= widest_) {
  seed_random(seed);
  trace_pool_log();
  trace(
      fmt::format("create {} on {} disks and {} SSDs", setup.shape.spec, setup.disks, setup.ssds));
  const std::vector<std::string> ssds = io_->add_disks(setup.ssds, kDiskBytes);
  trace("with compress=" + setup.compression.text());
  if (setup.compression) workload_.write_compressible_bytes();
  Pool::create(members_,
               {options().members, setup.shape.spec, 0, kShardBytes, ssds, {}, setup.compression});
  if (dice_.one_in(2)) io_->cut_power();
  io_->power_on();
  mount();
}

PoolOptions Simulation::options() const {
  PoolOptions options;
  options.members.io = io_;
  options.members.keys = setup_.keys;
  options.members.disk.run_inline = true;
  options.members.degraded = may_lose_quorum_;
  options.background = false;
  options.grace.reset();
  if (setup_.rebuilds_by_itself) options.grace = std::chrono::seconds(0);
  return options;
}

// Any one sound member must lead to the others. A missing one may be named too.
std::vector<std::string> Simulation::paths_to_open() {
  std::vector<std::string> paths = members_;
  if (!job_begun_ && !setup_.rebuilds_by_itself && dice_.one_in(2)) return paths;
  std::erase_if(paths, [&](const std::string& path) { return suspects_.contains(path); });
  // One half of a mirror is lost while the other is being replaced.
  if (paths.empty()) return {removed_path_, adopted_path_};
  if (dice_.one_in(2)) return {dice_.pick(paths)};
  return paths;
}

void Simulation::mount() {
  const std::vector<std::string> paths = paths_to_open();
  trace(fmt::format("mount from {} paths, {} first", paths.size(), paths.front()));
  pool_ = Pool::open(paths, options());
  insist(pool_->writable(), "the pool is read-only");
  workload_.resume(pool_->tree());
  note_members();
}

bool Simulation::attempt(const std::function<void()>& action) {
  try {
    action();
  } catch (const Error& error) {
    insist(!io_->powered(), "a fault within the tolerance was not hidden: {}", error.what());
  }
  if (io_->powered()) return true;
  recover();
  return false;
}

void Simulation::recover() {
  trace("the power is off");
  pool_.reset();
  io_->power_on();
  if (dice_.one_in(3)) check_read_only(spare_tolerance());
  if (dice_.one_in(6)) unplug_disk();
  if (dice_.one_in(6)) io_->cut_power_after(dice_.spread(200), SimLoss::random);
  attempt([&] {
    mount();
    finish_adoption();
    // fsck waits for the jobs, which should sometimes go on beside later steps instead.
    if (suspects_.empty() && (!job_begun_ || dice_.one_in(2))) check_clean();
  });
}

// Needs a pool that is not mounted.
void Simulation::check_read_only(int losses) {
  const auto suspects = suspects_;
  std::vector<std::string> lost;
  while (std::ssize(lost) < losses) {
    const std::string path = dice_.pick(members_);
    if (suspects_.emplace(path, Suspect{}).second) lost.push_back(path);
  }
  for (const std::string& path : lost) {
    trace("for now, lose " + path);
    io_->unplug(path);
  }
  trace("mount read-only");
  PoolOptions read_only = options();
  read_only.members.read_only = true;
  const uint64_t changes = io_->counters().changes;
  try {
    workload_.check_recovered(Pool::open(paths_to_open(), read_only)->tree());
  } catch (const Error& error) {
    throw Violation(fmt::format("with {} more disks lost: {}", losses, error.what()));
  }
  insist(io_->counters().changes == changes, "a read-only pool was written to");
  for (const std::string& path : lost) io_->plug(path);
  suspects_ = suspects;
}

void Simulation::operate(int count) {
  for (int i = 0; i < count && io_->powered(); ++i) workload_.step(pool_->tree());
}

void Simulation::fill(int stripes) {
  const uint64_t writes =
      divide_up(stripes * pool_->store().log().stripe_capacity(), kMostWriteBytes);
  for (uint64_t i = 0; i < writes && io_->powered(); ++i) workload_.grow(pool_->tree());
}

void Simulation::scatter() { workload_.scatter(pool_->tree(), 12, kShardBytes / 4); }

void Simulation::settle() {
  trace("settle");
  for (int ticks = 0; io_->powered() && pool_->tick(); ++ticks) {
    insist(ticks < kMostTicks, "the pool never comes to rest");
  }
}

void Simulation::remount() {
  trace("unmount");
  pool_->close();
  if (!io_->powered()) return;
  workload_.note_durable();
  pool_.reset();
  if (dice_.one_in(2)) return io_->cut_power();
  mount();
}

void Simulation::unplug(const std::string& path) {
  Suspect& suspect = suspects_[path];
  if (suspect.unplugged) return;
  suspect.unplugged = true;
  const bool shadowed = dice_.one_in(3);
  trace(fmt::format("unplug {}{}", path, shadowed ? ", leaving an empty directory" : ""));
  io_->unplug(path, dice_.one_in(2) ? SimLoss::all : SimLoss::random);
  if (!shadowed) return;
  io_->add_disk(path);
  suspect.shadowed = io_->counters(path).changes;
}

}  // namespace mendfs
