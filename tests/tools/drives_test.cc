#include "fs/disk/drives.h"

#include <gtest/gtest.h>
#include <sys/sysmacros.h>

#include <array>
#include <fstream>

#include "base/bytes.h"

namespace mendfs {
namespace {

namespace stdfs = std::filesystem;
using Names = std::set<std::string>;

class FakeSysfs : public testing::Test {
 protected:
  FakeSysfs() { stdfs::create_directories(root / "dev/block"); }
  ~FakeSysfs() override { stdfs::remove_all(root); }

  // A name with a slash is a partition.
  void add(const std::string& name, const std::string& number, const Names& lower = {}) {
    const stdfs::path block = root / "devices" / name;
    stdfs::create_directories(block);
    if (name.find('/') != std::string::npos) std::ofstream(block / "partition") << 1;
    stdfs::create_directory_symlink(block, root / "dev/block" / number);
    link(block / "slaves", lower);
  }
  void link(const stdfs::path& directory, const Names& names) {
    for (const stdfs::path name : names) {
      stdfs::create_directories(directory);
      stdfs::create_directory_symlink(root / "devices" / name, directory / name.filename());
    }
  }
  [[nodiscard]] Names under(uint64_t device) const { return drives_under(device, root).hardware; }

  const stdfs::path root = testing::TempDir() + "mendfs-sysfs." + std::to_string(::getpid());
};

TEST_F(FakeSysfs, LeadsThroughEveryLayerToTheDrives) {
  add("sda/sda1", "8:1");
  add("sda/sda2", "8:2");
  add("sdb", "8:16");
  add("dm-0", "253:0", {"sda/sda2"});
  add("dm-1", "253:1", {"dm-0", "sdb"});
  link(root / "fs/btrfs/01020304-0000-0000-0000-0000000000ff/devices", {"sda/sda1", "sdb"});
  link(root / "fs/btrfs/features/devices", {"sdb"});
  std::array<uint8_t, 16> uuid = {1, 2, 3, 4};
  uuid.back() = 255;

  EXPECT_EQ(under(makedev(8, 1)), Names{"sda"});
  EXPECT_EQ(under(makedev(8, 16)), Names{"sdb"});
  EXPECT_EQ(under(makedev(253, 0)), Names{"sda"});
  EXPECT_EQ(under(makedev(253, 1)), (Names{"sda", "sdb"}));
  EXPECT_EQ(under(checksum(uuid)), (Names{"sda", "sdb"}));
  EXPECT_EQ(under(makedev(0, 42)), Names{});

  for (const auto& [name, rotational] : {std::pair("sda", 1), std::pair("sdb", 0)}) {
    stdfs::create_directory(root / "devices" / name / "queue");
    std::ofstream(root / "devices" / name / "queue/rotational") << rotational << '\n';
  }
  EXPECT_EQ(drives_under(makedev(253, 0), root).solid, 0);
  EXPECT_EQ(drives_under(makedev(253, 1), root).solid, 1);
  EXPECT_EQ(drives_under(makedev(253, 1), root).rotating, 1);
}

}  // namespace
}  // namespace mendfs
