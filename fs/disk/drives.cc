#include "fs/disk/drives.h"

#include <fmt/format.h>
#include <sys/sysmacros.h>

#include <charconv>
#include <fstream>
#include <vector>

#include "base/bytes.h"

namespace mendfs {
namespace {

using SysfsPath = std::filesystem::path;

std::vector<SysfsPath> sysfs_entries(const SysfsPath& directory) {
  std::vector<SysfsPath> entries;
  std::error_code error;
  for (std::filesystem::directory_iterator entry(directory, error), end; !error && entry != end;
       entry.increment(error)) {
    entries.push_back(entry->path());
  }
  return entries;
}

void add_drives(const SysfsPath& link, Drives& drives) {
  std::error_code error;
  SysfsPath block = std::filesystem::canonical(link, error);
  if (error) return;
  if (std::filesystem::exists(block / "partition", error)) block = block.parent_path();
  const std::vector<SysfsPath> lower = sysfs_entries(block / "slaves");
  for (const SysfsPath& entry : lower) add_drives(entry, drives);
  if (!lower.empty()) return;
  std::string rotational;
  std::getline(std::ifstream(block / "queue/rotational"), rotational);
  if (!rotational.empty()) ++(rotational == "0" ? drives.solid : drives.rotating);
  std::string image;
  std::getline(std::ifstream(block / "loop/backing_file"), image);
  // Files that are gone may all have had one name.
  if (!image.empty() && !image.ends_with(" (deleted)")) {
    drives.images.insert(image);
  } else {
    drives.hardware.insert(block.filename());
  }
}

// Directory::space() knows a btrfs by the checksum of its UUID, which names its folder in sysfs.
uint64_t btrfs_device(std::string uuid) {
  std::erase(uuid, '-');
  std::vector<uint8_t> bytes(uuid.size() / 2);
  for (size_t i = 0; i < bytes.size(); ++i) {
    std::from_chars(&uuid[2 * i], &uuid[2 * i + 2], bytes[i], 16);
  }
  return checksum(bytes);
}

}  // namespace

Drives drives_under(uint64_t device, const std::filesystem::path& sysfs) {
  Drives drives;
  add_drives(sysfs / fmt::format("dev/block/{}:{}", major(device), minor(device)), drives);
  for (const SysfsPath& btrfs : sysfs_entries(sysfs / "fs/btrfs")) {
    if (btrfs_device(btrfs.filename()) != device) continue;
    for (const SysfsPath& entry : sysfs_entries(btrfs / "devices")) add_drives(entry, drives);
  }
  return drives;
}

}  // namespace mendfs
