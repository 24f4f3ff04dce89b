#pragma once

#include <sys/types.h>

#include <optional>
#include <string>
#include <vector>

namespace mendfs {

// A mounted pool, as the kernel lists it. Looking one up asks nothing of its daemon.
struct Mount {
  std::string path;
  std::string device;  // "MAJOR:MINOR", which bind mounts share.
  uid_t user = 0;      // Who mounted it.
};

// The pool mounted at this canonical path, unless something else covers it.
std::optional<Mount> find_mount(const std::string& path);
bool device_is_mounted(const std::string& device);

// Absolute and without symbolic links, as far as the path exists. It does not look into the last
// directory, so it works on a mount point whose daemon is dead or belongs to another user.
std::string canonical_path(std::string path);

// Whether `path` is `directory` or lies below it. Both are canonical.
bool is_within(const std::string& path, const std::string& directory);

// Splits each DIR:DIR:... argument, unless a directory has that very name.
std::vector<std::string> split_members(const std::vector<std::string>& arguments);

}  // namespace mendfs
