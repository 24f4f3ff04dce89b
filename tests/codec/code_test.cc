#include "codec/code.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <cstdlib>
#include <functional>
#include <thread>

#include "base/error.h"
#include "codec/advice/defaults.h"
#include "codec/algebra/construction.h"
#include "codec/algebra/search.h"
#include "codec/construct.h"
#include "codec/families/spec.h"
#include "tests/codec/checks.h"
#include "tests/support/seed.h"

namespace mendfs {
namespace {

using testing::EndsWith;
using testing::HasSubstr;

std::string message_of(int code, const std::function<void()>& action) {
  try {
    action();
  } catch (const Error& error) {
    EXPECT_EQ(error.code(), code);
    return error.what();
  }
  return "no error";
}

TEST(ReedSolomon, SurvivesEveryLossAndRepairsFromKShards) {
  for (const auto& [k, m] : {std::pair{1, 1}, {1, 3}, {2, 1}, {4, 2}, {10, 4}, {3, 5}, {62, 2}}) {
    const std::string spec = fmt::format("rs:k={},m={}", k, m);
    expect_sound(spec, 1500);
    EXPECT_EQ(repair_reads(*code_for(spec)), std::vector<int>(k + m, k));
  }
  EXPECT_TRUE(Search().failures(construct("rs:k=14,m=6")).empty());
}

TEST(ReedSolomon, OneDataShardIsMirrored) {
  std::mt19937_64 random = seeded_random();
  const Cells stripe = reference_stripe(*code_for("rs:k=1,m=2"), random, 100);
  EXPECT_EQ(stripe, Cells(3, stripe.front()));
}

TEST(Code, HasNoPlanBeyondItsTolerance) {
  const std::shared_ptr<const Code> code = code_for("4+2");
  for (const ShardSet lost : shard_sets(6, 3)) {
    EXPECT_EQ(code->decode_plan(cells_of(*code, lost), lost), nullptr);
  }
  EXPECT_EQ(code->decode_plan(cells_of(*code, 1), 63), nullptr);
}

TEST(Code, CountsTheWantedShardsAsLostAndSharesPlansBetweenThreads) {
  const std::shared_ptr<const Code> code = Code::from_spec("4+2");
  const auto plan_all = [&] {
    for (const ShardSet lost : shard_sets(6, 2))
      EXPECT_NE(code->decode_plan(cells_of(*code, lost), lost), nullptr);
  };
  {
    const std::jthread other(plan_all);
    plan_all();
  }
  EXPECT_EQ(code->decode_plan(cells_of(*code, 3), 0), code->decode_plan(cells_of(*code, 3), 3));
  EXPECT_TRUE(code->decode_plan({}, 3)->reads().empty());
}

TEST(Search, FindsExactlyTheLossesThatHaveNoPlan) {
  Construction code = construct("rs:k=4,m=2");
  code.encode[1].terms[3].factor = code.encode[1].terms[2].factor;
  code.encode[0].terms[0].factor = 0;
  const std::shared_ptr<const Code> flawed = Code::deserialize(encode_construction(code));
  std::vector<ShardSet> planless;
  for (const ShardSet lost : shard_sets(6, 2)) {
    if (!flawed->decode_plan(cells_of(*flawed, lost), lost)) planless.push_back(lost);
  }
  EXPECT_EQ(planless, (std::vector<ShardSet>{0b001100, 0b100001}));
  EXPECT_EQ(Search().failures(code, 100), planless);
}

TEST(Defaults, FollowTheNumberOfDirectories) {
  for (const auto& [disks, parity, spec] : {std::tuple{2, 0, "rs:k=1,m=1"},
                                            {3, 0, "rs:k=2,m=1"},
                                            {3, 2, "rs:k=1,m=2"},
                                            {4, 0, "st:k=2,m=2,alpha=4"},
                                            {6, 0, "st:k=4,m=2,alpha=8"},
                                            {6, 1, "rs:k=5,m=1"},
                                            {7, 0, "st:k=5,m=2,alpha=16"},
                                            {8, 0, "st:k=6,m=2,alpha=16"},
                                            {9, 0, "st:k=6,m=3,alpha=9"},
                                            {12, 0, "st:k=9,m=3,alpha=9"},
                                            {13, 0, "st:k=9,m=4,alpha=16"},
                                            {14, 0, "st:k=10,m=4,alpha=16"},
                                            {100, 0, "st:k=12,m=4,alpha=16"}}) {
    EXPECT_EQ(default_spec(disks, parity), spec);
  }
  EXPECT_THAT(message_of(EINVAL, [] { default_spec(1); }), HasSubstr("at least 2"));
  EXPECT_THAT(message_of(EINVAL, [] { default_spec(4, 4); }), HasSubstr("at most 3"));
  EXPECT_THAT(message_of(EINVAL, [] { default_spec(4, -1); }), HasSubstr("at least 1"));
  EXPECT_THAT(message_of(EINVAL, [] { default_spec(40, 20); }), HasSubstr("rs:k=20,m=20"));
}

TEST(Defaults, AreAllFoundAndSound) {
  for (int disks = 2; disks <= 16; ++disks) {
    const int most_parity = std::getenv("MENDFS_FULL") == nullptr ? 0 : disks - 1;
    for (int parity = 0; parity <= most_parity; ++parity) {
      const std::string spec = default_spec(disks, parity);
      // Every loss of every shape would take hours.
      if (parity == 0) {
        expect_sound(spec, 30);
      } else {
        EXPECT_EQ(Code::from_spec(spec)->tolerates(), parity);
      }
    }
  }
}

TEST(Spec, IgnoresCaseSpacesAndOrder) {
  for (const char* text : {"4+2", " 4 + 2 ", "ST: Alpha = 8, m=2,\tK=04", "st:k=4,m=2",
                           "st:k=4,m=2,alpha=8,groups=joint,"}) {
    EXPECT_EQ(lay_out(text).spec, "st:k=4,m=2,alpha=8") << text;
  }
}

TEST(Spec, ARefusalNamesTheRuleAndANearValidSpec) {
  for (const auto& [text, rule, near] : {
           std::tuple{"", "a SPEC is K+M", "st:k=4,m=2,alpha=8"},
           {"raid6", "a SPEC is K+M", "rs:k=4,m=2"},
           {"xor:k=6,m=3", "no family 'xor'", "st:k=6,m=3,alpha=9"},
           {"rs:k=4", "m is missing", "rs:k=4,m=2"},
           {"rs:k=0,m=2", "k must be at least 1", "rs:k=1,m=2"},
           {"rs:k=-4,m=2", "k must be a whole number", "rs:k=1,m=2"},
           {"rs:k=4,k=5,m=2", "k is given twice", "rs:k=4,m=2"},
           {"rs:k=1 0,m=2", "must not hold a space", "rs:k=10,m=2"},
           {"rs:k=4,m=2,alpha=8", "rs has no parameter 'alpha'", "rs:k=4,m=2"},
           {"rs:k=99999999999999999999,m=2", "k must be at most 254", "rs:k=62,m=2"},
           {"rs:k=200,m=100", "k + m must be at most 255", "rs:k=32,m=32"},
           {"rs:k=70,m=4", "at most 64 shards", "rs:k=60,m=4"},
           {"rs:k=4,m=2,\x1b", "'\\x1b' is not", "rs:k=4,m=2"},
           {"4+0", "m must be at least 1", "rs:k=4,m=1"},
           {"6+3+1", "m must be a whole number", "st:k=6,m=3,alpha=9"},
           {"st:k=4,m=1,alpha=2", "m must be at least 2", "st:k=4,m=2,alpha=2"},
           {"st:k=4,m=2,alpha=7", "alpha must be q^L", "st:k=4,m=2,alpha=8"},
           {"st:k=4,m=2,alpha=16", "alpha must be q^L", "st:k=4,m=2,alpha=8"},
           {"st:k=4,m=2,alhpa=8", "no parameter 'alhpa'", "st:k=4,m=2,alpha=8"},
           {"st:k=4,m=2,alpha=4,groups=x", "joint or split", "st:k=4,m=2,alpha=4"},
           {"st:k=20,m=2,alpha=2048", "alpha of at most 1024", "st:k=20,m=2,alpha=256"},
           {"msr-piggyback:k=6,m=4,s=5", "s must", "msr-piggyback:k=6,m=4,s=4"},
           {"msr-piggyback:k=8,m=8,s=9", "s must", "st:k=8,m=8,alpha=8"},
           {"st:k=40,m=10,alpha=10", "too long to verify", "rs:k=40,m=10"},
       }) {
    const std::string message = message_of(EINVAL, [spec = text] { Code::from_spec(spec); });
    EXPECT_THAT(message, HasSubstr(rule));
    EXPECT_THAT(message, EndsWith(std::string("Try ") + near));
    EXPECT_NO_THROW(code_for(near));
  }
  EXPECT_LT(message_of(EINVAL, [] { lay_out(std::string(100000, 'x')); }).size(), 300U);
}

TEST(StoredCode, LoadsAsItWasAndIsTheSameOnEverySearch) {
  for (const char* spec : {"1+1", "4+2", "5+2", "st:k=10,m=4,alpha=4", "st:k=25,m=4,alpha=4"}) {
    const std::string stored = code_for(spec)->serialize();
    EXPECT_EQ(Code::deserialize(stored)->serialize(), stored);
    EXPECT_EQ(Code::from_spec(spec)->serialize(), stored);
  }
}

// The example of docs/format/codes.md.
TEST(StoredCode, HasTheDocumentedBytes) {
  using namespace std::string_literals;
  const std::string stored =
      "\x01\x0a"
      "rs:k=2,m=1\x03\x02\x01\x01\x02\x00\x00"
      "\x02\x01\x00\x02\x02\x00\x01\x02\x02\x00\x00\x02"
      "\x01\x01\x02\x02\x00\x01\x01\x01"s;
  EXPECT_EQ(code_for("2+1")->serialize(), stored);
}

TEST(StoredCode, DamageIsRefusedOrLeavesAConsistentCode) {
  std::mt19937_64 random = seeded_random();
  const std::string stored = code_for("st:k=3,m=2,alpha=4")->serialize();
  for (size_t size = 0; size < stored.size(); ++size) {
    EXPECT_NE(message_of(EIO, [&] { Code::deserialize(stored.substr(0, size)); }), "no error");
  }
  EXPECT_THAT(message_of(EIO, [&] { Code::deserialize(stored + '\0'); }), HasSubstr("malformed"));
  EXPECT_THAT(message_of(EIO, [&] { Code::deserialize("\x02" + stored.substr(1)); }),
              HasSubstr("format 2"));

  int loaded = 0;
  for (int round = 0; round < 3000; ++round) {
    std::string damaged = stored;
    damaged[random() % damaged.size()] = static_cast<char>(random() % (round % 2 == 0 ? 256 : 8));
    std::shared_ptr<const Code> code;
    message_of(EIO, [&] { code = Code::deserialize(damaged); });
    if (!code) continue;
    ++loaded;
    const ShardSet first = shard_bit(static_cast<int>(random() % 5));
    const ShardSet lost = first | shard_bit(static_cast<int>(random() % 5));
    if (const auto plan = code->decode_plan(cells_of(*code, lost), lost)) {
      expect_plan_yields(*plan, reference_stripe(*code, random, 8), 0, 8);
    }
  }
  EXPECT_GT(loaded, 300);
}

}  // namespace
}  // namespace mendfs
