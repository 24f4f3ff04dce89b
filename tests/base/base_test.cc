#include <gtest/gtest.h>

#include <filesystem>
#include <fstream>

#include "base/memory.h"
#include "base/random.h"
#include "base/text.h"
#include "base/wire.h"

namespace mendfs {
namespace {

TEST(MemoryLimit, FollowsTheMachineAndTheTightestCgroup) {
  const auto root = std::filesystem::temp_directory_path() / std::to_string(random_u64());
  const auto put = [&](const std::string& name, const char* text) {
    std::filesystem::create_directories((root / name).parent_path());
    std::ofstream(root / name) << text;
  };
  const auto mebibytes = [&] { return MemoryLimit::of_this_process(root).bytes / kMiB; };
  EXPECT_EQ(mebibytes(), sizeof(void*) < 8 ? 512 : 1024);
  put("proc/meminfo", "MemTotal:  2048000 kB\n");
  EXPECT_EQ(mebibytes(), 500);
  put("proc/self/cgroup", "4:memory:/old\n0::/system.slice/srv-pool.mount\n");
  put("sys/fs/cgroup/system.slice/srv-pool.mount/memory.max", "max\n");
  put("sys/fs/cgroup/system.slice/memory.high", "838860800\n");
  EXPECT_EQ(mebibytes(), 400);
  put("sys/fs/cgroup/memory/old/memory.limit_in_bytes", "314572800\n");
  EXPECT_EQ(mebibytes(), 150);
  put("sys/fs/cgroup/memory.max", "1048576\n");
  EXPECT_EQ(mebibytes(), 128);
  std::filesystem::remove_all(root);
}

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
