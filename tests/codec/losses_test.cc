// Plans for more than one disk down.

#include "codec/advice/losses.h"

#include <gtest/gtest.h>

#include "codec/algebra/search.h"
#include "tests/codec/checks.h"
#include "tests/support/seed.h"

namespace mendfs {
namespace {

// Runs the plan of every such loss on real bytes. Returns their mean reads, in percent of plain
// decoding's.
double mean_reads(const std::string& spec, int lost, int away) {
  SCOPED_TRACE(spec);
  const auto code = code_for(spec);
  std::mt19937_64 random = seeded_random();
  const Cells stripe = reference_stripe(*code, random, 64);
  const double plain_time = plain_head_time(code->construction().layout);
  const size_t plain_cells = code->data_cells().size();
  size_t cells = 0;
  size_t losses = 0;
  for (const ShardSet wanted : shard_sets(code->n(), lost)) {
    for (const ShardSet others : shard_sets(code->n(), away)) {
      if ((wanted & others) != 0) continue;
      expect_decodes(*code, stripe, cells_of(*code, wanted), wanted | others);
      const std::vector<Slot> reads = code->decode_plan(cells_of(*code, wanted), others)->reads();
      if (reads.size() < plain_cells) {
        EXPECT_LT(head_time(reads, code->rows()), plain_time) << wanted << " " << others;
      }
      cells += reads.size();
      ++losses;
    }
  }
  return 100.0 * static_cast<double>(cells) / static_cast<double>(losses * plain_cells);
}

TEST(Losses, DefaultCodesSaveReadsWithTwoDisksDownAsEstimated) {
  struct Case {
    std::string spec;
    double one_away;
    double two_lost;
  };
  for (const auto& [spec, one_away, two_lost] :
       {Case{"6+3", 79.2, 88.9}, Case{"10+4", 62.6, 73.7}, Case{"12+4", 62.8, 73.2}}) {
    const double away = mean_reads(spec, 1, 1);
    const double two = mean_reads(spec, 2, 0);
    EXPECT_LE(away, one_away) << spec;
    EXPECT_LE(two, two_lost) << spec;
    const auto estimates =
        costs_of_losses(code_for(spec)->construction().layout, 2, kUsualShardBytes);
    EXPECT_NEAR(100 * estimates.at(0).bytes, away, 1.5) << spec;
    EXPECT_NEAR(100 * estimates.at(1).bytes, two, 1.5) << spec;
  }
}

TEST(Losses, EveryFamilyThatSavesOnOneLossSavesOnSeveral) {
  EXPECT_LT(mean_reads("st:k=6,m=3,alpha=27", 2, 0), 87);
  EXPECT_LT(mean_reads("st:k=4,m=4,alpha=16", 3, 0), 100);
  EXPECT_LT(mean_reads("msr-piggyback:k=6,m=3", 1, 1), 90);
  EXPECT_LT(mean_reads("piggyback:k=8,m=5,s=1", 1, 1), 92);
  EXPECT_LT(mean_reads("piggyback:k=8,m=2,s=2,kp=0", 2, 0), 85);
}

TEST(Losses, NothingIsSavedWithoutASpareParity) {
  EXPECT_EQ(mean_reads("4+2", 2, 0), 100);
  EXPECT_EQ(mean_reads("4+2", 1, 1), 100);
  EXPECT_EQ(mean_reads("rs:k=4,m=4", 2, 0), 100);
}

TEST(Losses, PlainPlanningReadsAllSurvivingDataAndTheFirstParities) {
  const auto code = code_for("10+4");
  const std::vector<Slot> wanted = cells_of(*code, 0b11);
  EXPECT_EQ(code->decode_plan(wanted, 0, Planning::plain)->reads(),
            cells_of(*code, 0b1111'1111'1100));
  EXPECT_LT(code->decode_plan(wanted, 0)->reads().size(), code->data_cells().size());
}

}  // namespace
}  // namespace mendfs
