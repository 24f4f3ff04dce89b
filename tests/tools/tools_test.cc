#include <gtest/gtest.h>
#include <sys/socket.h>

#include <array>
#include <nlohmann/json.hpp>
#include <numeric>

#include "base/error.h"
#include "base/text.h"
#include "fs/control/message.h"
#include "fs/control/socket.h"
#include "tools/daemon/mount_options.h"
#include "tools/daemon/mount_table.h"
#include "tools/print/words.h"

namespace mendfs {
namespace {

using namespace std::chrono_literals;
using nlohmann::json;
using Words = std::vector<std::string>;

int errno_of(const std::function<void()>& call) {
  try {
    call();
  } catch (const Error& error) {
    return error.code();
  }
  return 0;
}

TEST(ControlMessage, CarriesEveryByte) {
  std::string bytes(256, '\0');
  std::iota(bytes.begin(), bytes.end(), '\0');
  const json message = {{"verb", "rebuild"}, {"onto", {bytes, "ü"}}, {"limit", UINT64_MAX}};
  EXPECT_EQ(decode_control_message(encode_control_message(message)), message);
}

TEST(ControlMessage, RefusesWhatIsMalformed) {
  const std::string deep = "{\"a\":" + std::string(100000, '[') + std::string(100000, ']') + "}";
  for (const std::string& text : std::vector<std::string>{
           "", "[]", "{", "{} x", "{\"a\":1e999}", R"({"a":"\u0100"})", "{\"a\":\"\xc3\"}", deep}) {
    EXPECT_EQ(errno_of([&] { decode_control_message(text); }), EPROTO) << text.substr(0, 20);
  }
}

// The errno of receiving at most 100 bytes, after the peer has sent `bytes`.
int errno_of_receiving(std::string_view bytes, bool hang_up) {
  std::array<int, 2> ends{};
  require(::socketpair(AF_UNIX, SOCK_STREAM, 0, ends.data()) == 0);
  const ControlSocket socket{Descriptor(ends[0])};
  Descriptor peer(ends[1]);
  require(::write(peer.get(), bytes.data(), bytes.size()) == std::ssize(bytes));
  if (hang_up) peer = Descriptor();
  return errno_of([&] { static_cast<void>(socket.receive(100, 0s)); });
}

TEST(ControlSocket, BoundsTheSizeAndTheWait) {
  using namespace std::string_view_literals;
  EXPECT_EQ(errno_of_receiving("\0\0\0\2{}"sv, true), 0);
  EXPECT_EQ(errno_of_receiving("\xff\xff\xff\xff"sv, false), EMSGSIZE);
  EXPECT_EQ(errno_of_receiving("\0\0\0\2{"sv, false), ETIMEDOUT);
  EXPECT_EQ(errno_of_receiving("\0\0\0\2{"sv, true), ECONNRESET);
}

TEST(ControlSocket, IsFoundByItsNameWhileItListens) {
  const std::string name = "test " + std::to_string(::getpid());
  {
    const Descriptor listener = listen_for_control(name);
    const auto connection = ControlSocket::connect(name, 0);
    ASSERT_TRUE(connection);
    EXPECT_EQ(connection->peer_user(), ::geteuid());
    EXPECT_FALSE(ControlSocket::connect(name + " other", 0));
  }
  EXPECT_FALSE(ControlSocket::connect(name, 0));
}

TEST(MountOptions, LaterOnesWinAndThoseOfFstabPass) {
  const MountRequest request =
      parse_mount_options({"ro,defaults,nofail,x-systemd.after=a,wait=2m,grace=never",
                           "rw,allow_other,timeout=0.5,grace=1h"},
                          false);
  EXPECT_FALSE(request.read_only);
  EXPECT_FALSE(request.never_rebuild);
  EXPECT_EQ(request.wait, 2min);
  EXPECT_EQ(request.timeout, 500ms);
  EXPECT_EQ(request.grace, 1h);
  EXPECT_EQ(request.kernel_options, (Words{"ro", "rw", "allow_other"}));
}

TEST(MountOptions, BadOnesAreRefused) {
  for (const char* option : {"colour", "wait", "wait=-1", "wait=nan", "wait=1e9", "wait=5x",
                             "grace=99999d", "timeout=0", "notify=", "context=\"a,b", "ro=0"}) {
    EXPECT_EQ(errno_of([&] { parse_mount_options({option}, false); }), EINVAL) << option;
  }
}

TEST(MountOptions, AContextKeepsItsCommas) {
  const std::string context = R"(context="system_u:object_r:tmp_t:s0:c127,c456")";
  EXPECT_EQ(parse_mount_options({"nodev," + context + ",noexec"}, false).kernel_options,
            (Words{"nodev", context, "noexec"}));
}

TEST(Members, MayHoldColons) {
  EXPECT_EQ(split_members({":/no/pci-0:1f:2/a:/no/b\\:/c:"}),
            (Words{"/no/pci-0:1f:2/a", "/no/b:/c"}));
  EXPECT_EQ(split_members({"a:b\\:c:/no/d:."}), (Words{"a", "b:c", "/no/d", "."}));
  const Words members = {"/no/a:", "/no/b:/c", "/no/d\\e"};
  EXPECT_EQ(split_members({join_members(members)}), members);
  const Words mixed = {"s3://p@a/b", "/no/c:1", "s3://d", "s3://e/f", "/no/g"};
  EXPECT_EQ(join_members(mixed), "s3://p@a/b:/no/c\\:1:s3://d:s3://e/f:/no/g");
  EXPECT_EQ(split_members({":s3://p@a/b:/no/c:1:s3://d:s3://e/f:/no/g"}), mixed);
}

TEST(Paths, AreResolvedAsFarAsTheyExist) {
  EXPECT_EQ(canonical_path("/dev/../no such/disk//"), "/no such/disk");
  EXPECT_TRUE(is_within("/a/b", "/a"));
  EXPECT_FALSE(is_within("/ab", "/a"));
  EXPECT_EQ(split_members({"/no/a:/no/b", "c"}), (std::vector<std::string>{"/no/a", "/no/b", "c"}));
}

TEST(Words, AreQuotedForAShellAndATerminal) {
  EXPECT_EQ(shell_word("/mnt/disk-1"), "/mnt/disk-1");
  EXPECT_EQ(shell_word("it's $HOME"), R"('it'\''s $HOME')");
  EXPECT_EQ(shell_word("a\n'\\"), R"($'a\012\'\134')");
  EXPECT_EQ(shell_word("\\x41"), R"($'\134x41')");
}

}  // namespace
}  // namespace mendfs
