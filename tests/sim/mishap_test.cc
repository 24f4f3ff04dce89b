// Mishaps that random lives meet too rarely for a quick run to rely on.

#include <gtest/gtest.h>

#include <nlohmann/json.hpp>

#include "tests/sim/simulation.h"

namespace mendfs {
namespace {

constexpr Shape kSingleParity{"rs:k=2,m=1", 3, 1};

TEST(Mishap, ADiskThatIsMountedAgainBetweenTwoProbesIsAttachedAnew) {
  Simulation simulation(1, {kSingleParity, 3});
  simulation.fill(2);
  simulation.sync();
  simulation.io().unplug("/disk1");
  simulation.io().plug("/disk1");
  simulation.fill(2);
  simulation.sync();
  simulation.pool().tick();
  EXPECT_NO_THROW(simulation.heal());
}

TEST(Mishap, StatusAllowsNoLossThatAMountWouldRefuse) {
  Simulation simulation(1, {kSingleParity, 5});
  simulation.io().unplug("/disk4");
  EXPECT_EQ(serve(simulation.pool(), {{"verb", "status"}}).at("can_lose"), 0);
}

TEST(Mishap, ACodeWithMoreParityNeverLacksItsReplicas) {
  Simulation simulation(1, {kSingleParity, 4});
  simulation.convert({"rs:k=2,m=2", 4, 2}, false);
  EXPECT_EQ(simulation.pool().meta().replicas().size(), 3);
}

TEST(Mishap, AFlippedBitAtTheEndOfAMetadataTableCostsOnlyThatReplica) {
  const auto io = std::make_shared<SimIo>();
  const std::vector<std::string> paths = io->add_disks(3);
  MembersOptions options{.io = io, .disk = {.run_inline = true}};
  Pool::create(paths, {options, kSingleParity.spec});
  options.read_only = true;
  const auto members = Members::open(paths, options);
  const std::string table = io->files(paths[0], ".sst").at(0);
  const uint64_t size = io->contents(paths[0], table).size();
  constexpr uint64_t kFooterAndMore = 200;
  constexpr int kTopBit = 7;
  for (uint64_t offset = size - kFooterAndMore; offset < size; ++offset) {
    io->flip_bit(paths[0], table, offset, kTopBit);
    EXPECT_EQ(MetaStore::open(*members)->replicas().size(), 1) << offset;
    io->flip_bit(paths[0], table, offset, kTopBit);
  }
  EXPECT_EQ(MetaStore::open(*members)->replicas().size(), 2);
}

}  // namespace
}  // namespace mendfs
