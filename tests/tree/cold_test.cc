// Metadata that is not in any cache, on disks that take their time.

#include <future>
#include <thread>

#include "tests/tree/fixture.h"

namespace mendfs {
namespace {

class ColdMetadata : public TreeTest {
 protected:
  ColdMetadata() : TreeTest({.background = true}) {
    cold = make(kRootInode, "cold", S_IFDIR);
    for (int i = 0; i < 3000; ++i) tree->write(make(cold, std::to_string(i)), 0, as_bytes("old"));
    tree.reset();
    pool.close();
    pool.open();
    attach(false);
    warm = put("warm", "bytes");
    tree->sync();
    use_warm_file();
  }

  void use_warm_file() {
    tree->write(warm, 0, as_bytes("fresh"));
    EXPECT_EQ(contents(warm), "fresh");
  }

  // Uses the warm file while `work` waits for a disk.
  void expect_no_wait_behind(const std::function<void()>& work) {
    pool.io->reset_counters();
    pool.io->add_rule({.ops = kSimRead, .name = ".sst", .fault = SimFault::hang, .times = 1});
    auto waiting = std::async(std::launch::async, work);
    while (pool.io->counters().faults == 0) {
      ASSERT_EQ(waiting.wait_for(std::chrono::milliseconds(1)), std::future_status::timeout);
    }
    use_warm_file();
    EXPECT_EQ(waiting.wait_for(std::chrono::seconds(0)), std::future_status::timeout);
    pool.io->clear_rules();
    waiting.get();
    EXPECT_EQ(pool.members->describe_missing(), "");
  }

  InodeId cold{};
  InodeId warm{};
};

TEST_F(ColdMetadata, HoldsUpOnlyItsCaller) {
  InodeId file{};
  expect_no_wait_behind([&] { file = tree->lookup(cold, "1500").value_or(Attributes{}).id; });
  expect_no_wait_behind([&] { EXPECT_EQ(contents(file), "old"); });
  expect_no_wait_behind([&] { EXPECT_EQ(tree->list(cold, 0, 5000, Detail::names).size(), 3002); });
  const InodeId other = tree->lookup(cold, "100").value_or(Attributes{}).id;
  expect_no_wait_behind([&] { tree->write(other, 1, as_bytes("n")); });
  EXPECT_EQ(contents(other), "ond");
  // These have changed some records by the time that they miss one.
  expect_no_wait_behind([&] { tree->unlink(cold, "700"); });
  expect_no_wait_behind([&] { tree->rename(cold, "2200", cold, "2900", RenameMode::replace); });
  EXPECT_EQ(tree->attributes(cold).size, 2998);
  expect_sound();
}

}  // namespace
}  // namespace mendfs
