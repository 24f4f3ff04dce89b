// The pool with all its threads, under concurrent callers. Most telling under ThreadSanitizer.

#include <gtest/gtest.h>
#include <sys/stat.h>

#include <atomic>
#include <nlohmann/json.hpp>
#include <thread>

#include "base/log.h"
#include "fs/control/service.h"
#include "fs/tree/history/snapshots.h"
#include "fs/tree/maintenance.h"
#include "tests/sim/workload.h"
#include "tests/support/sim_io.h"

namespace mendfs {
namespace {

using namespace std::chrono_literals;

constexpr int kWriters = 3;
constexpr int kReaders = 2;
constexpr uint64_t kRaceShardBytes = 64 * kKiB;

class Race : public testing::Test {
 protected:
  void SetUp() override {
    set_log(LogTarget::nowhere, LogLevel::error);
    options_.members.io = io_;
    options_.probe_interval = 20ms;
    Pool::create(
        paths_,
        {options_.members, "st:k=4,m=2,alpha=4", 0, kRaceShardBytes, {}, {}, {Method::lz4}});
    open();
    for (int i = 0; i < kWriters; ++i) {
      const InodeId root = tree().make(kRootInode, std::to_string(i), {S_IFDIR | 0755}).id;
      workloads_.emplace_back(random_(), root, kRaceShardBytes, [](const std::string&) {});
      if (i % 2 == 0) workloads_.back().write_compressible_bytes();
    }
    shared_ = tree().make(kRootInode, "shared", {S_IFREG | 0644}).id;
    tree().write(shared_, 0, as_bytes(shared_bytes_));
    tree().sync();
  }

  void TearDown() override { stop(); }

  void open() { pool_ = Pool::open({paths_.back()}, options_); }
  [[nodiscard]] Tree& tree() const { return pool_->tree(); }

  // Repeats `step` in a thread of its own. Only a power cut may make it fail.
  void repeat(std::function<void(Dice&)> step) {
    threads_.emplace_back([this, step = std::move(step), dice = Dice(random_())]() mutable {
      try {
        for (; !stopping_ && io_->powered(); std::this_thread::sleep_for(1ms)) step(dice);
      } catch (const Error& error) {
        EXPECT_FALSE(io_->powered()) << error.what();
      } catch (const Violation& violation) {
        ADD_FAILURE() << violation.what();
      }
    });
  }

  void start() {
    stopping_ = false;
    for (Workload& workload : workloads_) {
      repeat([&](Dice& dice) {
        workload.step(tree());
        if (!dice.one_in(10)) return;
        workload.sync(tree());
        ++syncs_;
      });
    }
    for (int i = 0; i < kReaders; ++i) repeat([&](Dice& dice) { use_shared_file(dice); });
    repeat([&](Dice& dice) { compact_a_stripe(dice); });
    repeat([&](Dice& dice) { use_snapshots(dice); });
  }

  void use_snapshots(Dice& dice) {
    const std::string name = std::to_string(dice.below(3));
    if (!tree().lookup(kSnapshotsInode, name)) {
      tree().snapshots().create(name);
    } else {
      const InodeId file = id_under(tree().snapshots().find(name).number, raw(shared_));
      insist(read_range(tree(), file, {0, shared_bytes_.size()}) == shared_bytes_,
             "the shared file reads wrong in a snapshot");
      tree().snapshots().remove(name);
    }
    std::this_thread::sleep_for(20ms);
  }

  // Rewrites the same bytes, so that every reader knows what it must see.
  void use_shared_file(Dice& dice) {
    const FileRange range{dice.below(shared_bytes_.size()), dice.spread(4 * kRaceShardBytes)};
    const std::string right = shared_bytes_.substr(range.offset, range.length);
    insist(read_range(tree(), shared_, range) == right, "the shared file reads wrong");
    if (dice.one_in(20)) tree().write(shared_, range.offset, as_bytes(right));
  }

  void compact_a_stripe(Dice& dice) {
    const std::vector<StripeUse> stripes = pool_->store().table().stripes({}, 8);
    if (!stripes.empty()) relocate(pool_->store(), dice.pick(stripes).stripe.id);
    EXPECT_TRUE(serve(*pool_, {{"verb", "status"}}).contains("state") || !io_->powered());
    std::this_thread::sleep_for(10ms);
  }

  void await_syncs(uint64_t count) {
    const uint64_t goal = syncs_ + count;
    while (syncs_ < goal && !HasFailure()) std::this_thread::sleep_for(1ms);
  }

  void await_loss(const std::string& path) {
    const auto lost = [&](const auto& disk) { return disk.member.path == path && !disk.online; };
    while (std::ranges::none_of(pool_->members().list(), lost)) std::this_thread::sleep_for(1ms);
  }

  void stop() {
    stopping_ = true;
    for (std::thread& thread : std::exchange(threads_, {})) thread.join();
  }

  void expect_success(const Json& request) {
    const Json result = serve(*pool_, request);
    EXPECT_EQ(result.at("exit_status"), 0) << request.dump() << " gave " << result.dump();
  }

  void expect_intact() {
    stop();
    pool_->close();
    pool_.reset();
    open();
    for (const Workload& workload : workloads_) workload.check(tree());
    EXPECT_TRUE(read_range(tree(), shared_, {0, shared_bytes_.size()}) == shared_bytes_);
    expect_success({{"verb", "rebuild"}});
    expect_success({{"verb", "fsck"}});
  }

  std::mt19937_64 random_ = seeded_random();
  std::shared_ptr<SimIo> io_ = std::make_shared<SimIo>(random_());
  std::vector<std::string> paths_ = io_->add_disks(7);
  PoolOptions options_;
  std::unique_ptr<Pool> pool_;
  std::vector<Workload> workloads_;
  const std::string shared_bytes_ = Dice(random_()).bytes(2 * kMiB);
  InodeId shared_{};
  std::atomic<bool> stopping_ = false;
  std::atomic<uint64_t> syncs_ = 0;
  std::vector<std::thread> threads_;
};

TEST_F(Race, JobsRunBesideReadersWritersAndCompaction) {
  start();
  await_syncs(5);
  expect_success({{"verb", "fsck"}});
  io_->unplug(paths_[0]);
  await_loss(paths_[0]);
  await_syncs(5);
  expect_success({{"verb", "rebuild"}, {"onto", io_->add_disks(1)}});
  io_->unplug(paths_[1]);
  await_syncs(5);
  io_->plug(paths_[1]);
  await_syncs(5);
  expect_success({{"verb", "rebuild"}});
  expect_success({{"verb", "add"}, {"disk", io_->add_disks(1)[0]}});
  expect_success({{"verb", "remove"}, {"disk", paths_[2]}});
  expect_success({{"verb", "convert"}, {"code", "rs:k=4,m=3"}});
  expect_intact();
}

TEST_F(Race, AHungDiskStopsNothing) {
  pool_->close();
  pool_.reset();
  options_.members.disk.deadline = 2s;
  open();
  start();
  io_->add_rule({.disk = paths_[0], .fault = SimFault::hang});
  await_loss(paths_[0]);
  await_syncs(10);
  io_->clear_rules();
  await_syncs(10);
  expect_intact();
}

TEST_F(Race, PowerCutsLoseNothingThatWasSynced) {
  for (int round = 0; round < 6; ++round) {
    start();
    await_syncs(3);
    io_->cut_power_after(random_() % 200, SimLoss::random);
    while (io_->powered() && !HasFailure()) std::this_thread::sleep_for(1ms);
    stop();
    pool_.reset();
    io_->power_on();
    open();
    for (Workload& workload : workloads_) workload.resume(tree());
  }
  expect_intact();
}

}  // namespace
}  // namespace mendfs

// The system's RocksDB is not instrumented, so ThreadSanitizer sees the memcmp and memcpy on its
// lock-free lists, but not the atomics that order them.
// NOLINTNEXTLINE(bugprone-reserved-identifier,readability-identifier-naming)
extern "C" const char* __tsan_default_suppressions() { return "race:librocksdb.so\n"; }
