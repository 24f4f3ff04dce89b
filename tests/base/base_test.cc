#include <gtest/gtest.h>

#include "base/text.h"
#include "base/wire.h"

namespace mendfs {
namespace {

TEST(Text, HostileNamesStayText) {
  EXPECT_EQ(printable("a\nb\x1b[0m\xff\xc2\x9b"), "a\\x0ab\\x1b[0m\\xff\\xc2\\x9b");
  EXPECT_EQ(printable("größe 日本 🙂"), "größe 日本 🙂");
  EXPECT_EQ(printable("\xed\xa0\x80\xe2\x82"), "\\xed\\xa0\\x80\\xe2\\x82");
}

TEST(Text, NoTwoNamesLookTheSame) {
  EXPECT_EQ(escaped("\xff \\xff a\\b \\x4"), R"(\xff \x5cxff a\b \x4)");
  constexpr std::string_view kLetters = "\\x5c\xc3\xa9\n";
  std::vector<std::string> names{""};
  for (size_t i = 0; i < names.size(); ++i) {
    const std::string name = names[i];
    ASSERT_EQ(unescaped(escaped(name)), name);
    ASSERT_EQ(printable(escaped(name)), escaped(name));
    ASSERT_EQ(escaped(shell_word(name)), shell_word(name));
    if (name.size() == 5) continue;
    for (const char letter : kLetters) names.push_back(name + letter);
  }
}

TEST(Text, SizesTakeTheUsualSuffixes) {
  EXPECT_EQ(parse_size("512"), 512U);
  EXPECT_EQ(parse_size("4k"), 4096U);
  EXPECT_EQ(parse_size("1.5 GiB"), 1610612736U);
  EXPECT_EQ(parse_size("50MB/s"), 50000000U);
  for (const char* bad : {"", "M", "-1", "5x", "1e3", "nan", "99999999P"}) {
    EXPECT_THROW(parse_size(bad), Error) << bad;
  }
}

TEST(Wire, RecordsRoundTripAndTruncationIsAnError) {
  const std::string record = Encoder().u32(7).varint(UINT64_MAX).string("name").take();
  Decoder whole(record, "record");
  EXPECT_EQ(whole.u32(), 7U);
  EXPECT_EQ(whole.varint(), UINT64_MAX);
  EXPECT_EQ(whole.string(), "name");
  Decoder cut(std::string_view(record).substr(14, 4), "record");
  EXPECT_THROW(cut.string(), Error);
}

}  // namespace
}  // namespace mendfs
