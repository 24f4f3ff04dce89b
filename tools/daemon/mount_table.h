#pragma once

#include <sys/types.h>

#include <optional>
#include <string>
#include <vector>

namespace mendfs {

// A mounted pool, as the kernel lists it. Looking one up asks nothing of its daemon.
struct Mount {
  std::string path;
  // The device number and the source, which bind mounts share. The number alone would not do: the
  // kernel gives it to the next mount while the last one's daemon is still closing its pool.
  std::string id;
  uid_t user = 0;                    // Who mounted it.
  std::vector<std::string> options;  // Has ro if either the mount or the filesystem is.
};

// The pool mounted at this canonical path, unless something else covers it.
std::optional<Mount> find_mount(const std::string& path);
bool is_still_mounted(const std::string& mount_id);

// Whether this canonical path, which need not exist, is stored in that mount: also through a bind
// mount, or in a disk image.
bool is_stored_in(const std::string& path, const std::string& mount_id);

// Absolute and without symbolic links, as far as the path exists. It does not look into the last
// directory, so it works on a mount point whose daemon is dead or belongs to another user.
std::string canonical_path(std::string path);

// Whether `path` is `directory` or lies below it. Both are canonical.
bool is_within(const std::string& path, const std::string& directory);

// Splits each DIR:DIR:... argument, unless a directory has that very name. "\:" is a colon within a
// name, and so is any in an absolute path that is followed neither by a slash nor by a directory.
std::vector<std::string> split_members(const std::vector<std::string>& arguments);
// One argument that splits into these.
std::string join_members(const std::vector<std::string>& members);

}  // namespace mendfs
