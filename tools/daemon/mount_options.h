#pragma once

#include <chrono>
#include <cstdint>
#include <optional>
#include <string>
#include <vector>

namespace mendfs {

// What `mount -o` asked for. mount.mendfs(8) describes each option.
struct MountRequest {
  bool remount = false;
  bool read_only = false;
  bool syncfs = false;
  bool sync = false;
  bool dirsync = false;
  bool degraded = false;
  bool accept_loss = false;
  bool never_rebuild = false;
  bool show_snapshots = true;
  std::chrono::milliseconds wait{0};
  std::optional<std::chrono::milliseconds> timeout;
  std::optional<std::chrono::milliseconds> grace;
  std::optional<uint64_t> memory;
  std::string notify;
  std::string key_file;
  std::vector<std::string> kernel_options;
  // mount(8) passes nosuid, nodev and the like, but never their opposites, which are its defaults.
  bool from_mount_command = false;
};

// Each list is separated by commas, except in double quotes. A later option overrides an earlier
// one. Throws EINVAL, naming the option, except that `sloppy` lets unknown ones pass.
MountRequest parse_mount_options(const std::vector<std::string>& lists, bool sloppy);

// The request's words for the kernel, after the defaults. For a remount, `current` holds the
// options that the mount table shows.
std::vector<std::string> kernel_words(const MountRequest& request,
                                      const std::vector<std::string>& current = {});

}  // namespace mendfs
