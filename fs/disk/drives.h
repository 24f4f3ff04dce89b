#pragma once

#include <cstdint>
#include <filesystem>
#include <set>
#include <string>

namespace mendfs {

// What a filesystem finally lies on, below any partitions, LVM, dm-crypt and RAID.
struct Drives {
  std::set<std::string> hardware;  // Equal names are one drive.
  std::set<std::string> images;    // The paths of the files behind loop devices.
  int rotating = 0;                // Of those that tell.
  int solid = 0;
};

// For a DeviceSpace::device. Reads only sysfs, so it wakes no disk. Empty where that does not tell,
// as for network filesystems and ZFS.
Drives drives_under(uint64_t device, const std::filesystem::path& sysfs = "/sys");

}  // namespace mendfs
