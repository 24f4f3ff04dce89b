#include <fcntl.h>
#include <sys/stat.h>

#include <algorithm>
#include <cstdlib>
#include <future>
#include <latch>
#include <thread>

#include "base/descriptor.h"
#include "base/wire.h"
#include "fs/disk/label.h"
#include "fs/disk/timed_read.h"
#include "tests/disk/sim_pool.h"
#include "tests/support/seed.h"

namespace mendfs {
namespace {

using namespace std::chrono_literals;

// Runs in TEST_TMPDIR, which may be on any filesystem.
class PosixIoTest : public testing::Test {
 protected:
  void SetUp() override {
    path = io->canonical(testing::TempDir()) + "/mendfs-XXXXXX";
    ASSERT_NE(mkdtemp(path.data()), nullptr);
    directory = io->open_directory(path);
  }
  void TearDown() override {
    directory.reset();
    remove_tree(*io->open_directory(testing::TempDir()), path.substr(path.rfind('/') + 1));
  }

  std::shared_ptr<Io> io = posix_io();
  std::string path;
  std::shared_ptr<Directory> directory;
};

TEST_F(PosixIoTest, DirectWritesOfManyPartsReadBack) {
  auto random = seeded_random();
  const size_t size = 1500 * kBlockBytes;
  const Buffer data(size);
  std::ranges::copy(random_bytes(random, size), data.data());
  std::vector<Bytes> parts;
  for (size_t at = 0; at < size; at += kBlockBytes) {
    parts.emplace_back(data.span().subspan(at, kBlockBytes));
  }
  const auto file = directory->open("file", OpenMode::create, Caching::direct);
  file->write(0, parts);
  file->truncate(size - 5);
  file->sync();
  directory->sync(".");

  const Buffer back(size + kBlockBytes);
  EXPECT_EQ(directory->open("file", OpenMode::read, Caching::direct)->read(0, back.span()),
            size - 5);
  EXPECT_TRUE(std::ranges::equal(back.span().first(size - 5), data.span().first(size - 5)));
}

TEST_F(PosixIoTest, TheShortCutGivesAllTheRightBytesOrSaysNo) {
  auto random = seeded_random();
  const auto data = random_bytes(random, 4 * kBlockBytes);
  const auto written = directory->open("file", OpenMode::create, Caching::buffered);
  write_at(*written, 0, data);
  written->sync();
  if (!allows_timed_reads(Descriptor(::open(path.c_str(), O_RDONLY | O_CLOEXEC)).get())) {
    GTEST_SKIP() << "needs ext4 or XFS";
  }
  for (const Caching caching : {Caching::buffered, Caching::direct}) {
    const auto file = directory->open("file", OpenMode::read, caching);
    std::vector<uint8_t> back(2 * kBlockBytes);
    // A busy disk may outlast its patience.
    for (int tries = 0; !file->try_read(kBlockBytes, back); ++tries) ASSERT_LT(tries, 100);
    EXPECT_TRUE(std::ranges::equal(back, std::span(data).subspan(kBlockBytes, back.size())));
    EXPECT_FALSE(file->try_read(3 * kBlockBytes, back));
  }
}

TEST_F(PosixIoTest, NamesAndErrors) {
  EXPECT_TRUE(directory->make_directory("sub"));
  EXPECT_FALSE(directory->make_directory("sub"));
  EXPECT_TRUE(directory->list(".").at(0).is_directory);
  directory->open("sub/a", OpenMode::create, Caching::buffered);
  directory->open("sub/b", OpenMode::create, Caching::buffered);
  directory->rename("sub/a", "sub/b");
  EXPECT_EQ(directory->list("sub").size(), 1);
  EXPECT_FALSE(directory->remove("sub/a"));
  EXPECT_TRUE(fails_with(ENOENT, path + "/sub/a",
                         [&] { directory->open("sub/a", OpenMode::read, Caching::direct); }));
  remove_tree(*directory, "sub");
  EXPECT_TRUE(directory->list(".").empty());
  EXPECT_EQ(io->canonical(path + "/./absent/"), path + "/absent");
}

TEST_F(PosixIoTest, AVersionNeverHidesAChange) {
  if (!directory->is_local()) GTEST_SKIP() << "needs a local filesystem";
  const auto absent = directory->version("file");
  const auto file = directory->open("file", OpenMode::create, Caching::buffered);
  while (!directory->version("file")) std::this_thread::sleep_for(10ms);
  EXPECT_NE(directory->version("file"), absent);
  for (int round = 0; round < 100; ++round) {
    const auto before = directory->version("file");
    write_at(*file, 0, as_bytes("x"));
    ASSERT_TRUE(!before || directory->version("file") != before);
  }
}

TEST_F(PosixIoTest, APoolIsPrivateAndLocked) {
  ASSERT_EQ(chmod(path.c_str(), 0755), 0);
  auto members = Members::create({path}, {});
  members->set_replica_set({{DiskId{1}}, 1, 1});
  struct stat status {};
  ASSERT_EQ(stat(path.c_str(), &status), 0);
  EXPECT_EQ(status.st_mode & 0777, 0700);
  EXPECT_TRUE(members->probe().lost.empty());
  EXPECT_TRUE(fails_with(EBUSY, path, [&] { Members::open({path}, {}); }));
  members.reset();
  EXPECT_TRUE(Members::open({path, path + "/"}, {})->writable());
}

std::unique_ptr<Disk> make_disk(std::chrono::milliseconds deadline = 60s) {
  SimIo io;
  io.add_disk("/disk");
  return std::make_unique<Disk>(DiskId{1}, "/disk", io.open_directory("/disk"),
                                DiskOptions{.deadline = deadline});
}

// A task that runs until the gate is destroyed.
struct Gate {
  std::promise<void> open;
  std::function<void(Directory&)> task = [opened = open.get_future().share()](Directory&) {
    opened.wait();
  };
};

TEST(Disk, TasksOverlapAndPassOnTheirErrors) {
  const auto disk = make_disk();
  const auto meeting = std::make_shared<std::latch>(4);
  std::vector<Ticket> tickets;
  tickets.reserve(4);
  for (int i = 0; i < 4; ++i) {
    tickets.push_back(disk->submit(Priority::foreground, [meeting](Directory&) {
      meeting->arrive_and_wait();
      fail(ENOSPC, "full");
    }));
  }
  for (const Ticket& ticket : tickets)
    EXPECT_TRUE(fails_with(ENOSPC, "full", [&] { ticket.wait(); }));
  EXPECT_TRUE(disk->online());
}

TEST(Disk, AHungTaskTakesItOffline) {
  const Gate gate;
  const auto disk = make_disk(100ms);
  const Ticket hung = disk->submit(Priority::foreground, gate.task);
  EXPECT_TRUE(fails_with(EIO, "/disk is offline: no answer", [&] { hung.wait(); }));
  EXPECT_FALSE(disk->online());
  EXPECT_TRUE(disk->submit(Priority::foreground, gate.task).ready_within(0ms));
}

TEST(Disk, GoingOfflineDoesNotWaitForWhatTasksOwn) {
  const Gate gate;
  const auto disk = make_disk();
  const auto wait_at_gate = [task = gate.task, directory = posix_io()->open_directory("/")](void*) {
    task(*directory);
  };
  for (int i = 0; i < 20; ++i) disk->submit(Priority::foreground, gate.task);
  disk->dispose(std::shared_ptr<void>(disk.get(), wait_at_gate));
  disk->take_offline("hung");
  EXPECT_FALSE(disk->attempt([] { return true; }));
}

TEST(Disk, BackgroundWorkGivesWayButIsNotStarved) {
  const auto disk = make_disk();
  const Gate foreground;
  const Ticket busy = disk->submit(Priority::foreground, foreground.task);
  Gate background;
  const Ticket first = disk->submit(Priority::background, background.task);
  const Ticket second = disk->submit(Priority::background, [](Directory&) {});
  EXPECT_FALSE(second.ready_within(30ms));
  background.open.set_value();
  second.wait();
  EXPECT_TRUE(first.ready_within(0ms));
  EXPECT_FALSE(busy.ready_within(0ms));
}

Label sample_label() {
  Label label{.disk = DiskId{2}};
  label.roster = {.write_features = 6, .pool = {1, 2, 3}, .stamp = {8, 9}, .settled = {7, 5}};
  label.roster.next_disk = 4;
  label.roster.entries = {
      {{DiskId{2}, "/a\nb", Role::leaving, DiskId{3}, Departure::overdue}, 11, false, {{7, 5}}},
      {{DiskId{3}, "/c"}, 12}};
  label.roster.replicas = {{DiskId{3}}, 2, 99};
  return label;
}

std::string with_byte(std::string bytes, size_t at, char value) {
  bytes[at] = value;
  bytes.resize(bytes.size() - 8);
  return bytes + Encoder().u64(checksum(as_bytes(bytes))).take();
}

TEST(Label, RoundTripsAndNoticesEveryFlip) {
  const std::string bytes = encode_label(sample_label());
  EXPECT_EQ(encode_label(decode_label(bytes)), bytes);
  EXPECT_EQ(decode_label(bytes).self().member.path, "/a\nb");
  for (size_t at = 0; at < bytes.size(); ++at) {
    std::string flipped = bytes;
    flipped[at] = static_cast<char>(flipped[at] ^ 0x10);
    ASSERT_TRUE(fails_with(EIO, "label", [&] { decode_label(flipped); }));
  }
}

TEST(Label, ANewerPoolIsRefusedUntouched) {
  for (const auto& [at, text] : {std::pair(11, "format version is 2"), std::pair(12, "features")}) {
    SimPool pool(2);
    Members::create(pool.paths, pool.options);
    pool.io->set_contents("/disk1", "label.0",
                          with_byte(pool.io->contents("/disk1", "label.0"), at, 2));
    pool.io->reset_counters();
    EXPECT_TRUE(fails_with(ENOTSUP, text, [&] { Members::open({"/disk0"}, pool.options); }));
    EXPECT_EQ(pool.io->counters().changes, 0);
  }
}

TEST(Label, AnUnknownFeatureMayAllowReadingOrBeDropped) {
  constexpr size_t kWriteFeatures = 23;
  constexpr size_t kOptionalFeatures = 27;
  SimPool pool(2);
  Members::create(pool.paths, pool.options);
  const auto set_feature = [&](size_t at) {
    for (const char* copy : {"label.0", "label.1"}) {
      pool.io->set_contents("/disk0", copy, with_byte(pool.io->contents("/disk0", copy), at, 2));
    }
  };
  set_feature(kOptionalFeatures);
  Members::open(pool.paths, pool.options)->set_role(SimPool::id(0), Role::active);
  EXPECT_EQ(pool.io->contents("/disk0", "label.0")[kOptionalFeatures], 0);

  set_feature(kWriteFeatures);
  pool.io->reset_counters();
  EXPECT_TRUE(fails_with(ENOTSUP, "-o ro", [&] { Members::open(pool.paths, pool.options); }));
  pool.options.read_only = true;
  EXPECT_EQ(Members::open(pool.paths, pool.options)->describe_missing(), "");
  EXPECT_EQ(pool.io->counters().changes, 0);
}

}  // namespace
}  // namespace mendfs
