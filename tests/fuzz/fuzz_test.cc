// Runs the fuzz targets on blind mutations, which needs no special build.

#include <gtest/gtest.h>

#include "tests/fuzz/targets.h"
#include "tests/support/seed.h"

namespace mendfs {

void PrintTo(const FuzzTarget& target, std::ostream* out) { *out << target.name; }

namespace {

constexpr int kMutations = 500;

std::string mutate(std::string bytes, std::mt19937_64& random) {
  const size_t at = random() % bytes.size();
  const auto byte = static_cast<char>(random());
  switch (random() % 5) {
    case 0:
      return bytes.substr(0, at);
    case 1:
      return bytes.insert(at, 1, byte);
    case 2:
      return bytes.replace(at, 4, 4, '\xff');
    case 3:
      ++bytes[at];
      return bytes;
    default:
      return bytes.replace(at, 1, 1, byte);
  }
}

class Parser : public testing::TestWithParam<FuzzTarget> {};

TEST_P(Parser, AcceptsItsSamplesAndRefusesDamageCleanly) {
  const FuzzTarget& target = GetParam();
  const std::vector<std::string> samples = target.samples();
  std::mt19937_64 random = seeded_random();
  int refused = 0;
  for (int i = 0; i < kMutations; ++i) {
    refused += target.accepts(mutate(samples[i % samples.size()], random)) ? 0 : 1;
  }
  EXPECT_GT(refused, 0);
  for (const std::string& sample : samples) EXPECT_TRUE(target.accepts(sample)) << sample;
}

INSTANTIATE_TEST_SUITE_P(Fuzz, Parser,
                         testing::ValuesIn(fuzz_targets().begin(), fuzz_targets().end()),
                         testing::PrintToStringParamName());

}  // namespace
}  // namespace mendfs
