#include "tools/daemon/mount_options.h"

#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <set>

#include "base/error.h"
#include "base/memory.h"
#include "base/text.h"
#include "fs/fuse/mount_flags.h"
#include "tools/daemon/mount_table.h"
#include "tools/print/words.h"

namespace mendfs {
namespace {

// Not allow_root: libfuse enforces that at open, which the kernel does not send to mendfs.
bool is_for_kernel(const std::string& option, std::string_view name) {
  static const std::set<std::string_view> kContexts = {"context", "fscontext", "defcontext",
                                                       "rootcontext"};
  return is_mount_flag(option) || option == "allow_other" || kContexts.contains(name);
}

// These speak to mount(8) or systemd, or ask for what always holds or makes no difference here. The
// last ones come from the mount table, with a remount.
bool is_ignored(std::string_view name) {
  static const std::set<std::string_view> kNames = {"defaults",
                                                    "auto",
                                                    "noauto",
                                                    "nofail",
                                                    "_netdev",
                                                    "user",
                                                    "users",
                                                    "nouser",
                                                    "owner",
                                                    "group",
                                                    "comment",
                                                    "norelatime",
                                                    "nostrictatime",
                                                    "lazytime",
                                                    "nolazytime",
                                                    "iversion",
                                                    "noiversion",
                                                    "nomand",
                                                    "silent",
                                                    "loud",
                                                    "acl",
                                                    "user_xattr",
                                                    "default_permissions",
                                                    "seclabel",
                                                    "user_id",
                                                    "group_id",
                                                    "blksize"};
  return kNames.contains(name) || name.starts_with("x-") || name.starts_with("X-");
}

std::chrono::milliseconds duration_of(const std::string& name, const std::string& value) {
  try {
    return parse_duration(value);
  } catch (const Error& error) {
    fail(EINVAL, "mount option {}: {}", name, error.what());
  }
}

uint64_t memory_of(const std::string& value) {
  constexpr uint64_t kMostBytes = sizeof(void*) < 8 ? kGiB : 1024 * kGiB;
  try {
    const uint64_t bytes = parse_size(value);
    if (bytes >= MemoryLimit::kLeastBytes && bytes <= kMostBytes) return bytes;
  } catch (const Error& error) {
    fail(EINVAL, "mount option memory: {}", error.what());
  }
  fail(EINVAL, "mount option memory must be between {} and {}, such as memory=512M",
       format_size(MemoryLimit::kLeastBytes), format_size(kMostBytes));
}

// The daemon leaves the working directory, and a typing error must show before a disk dies.
std::string program_of(const std::string& value) {
  if (value.empty()) fail(EINVAL, "mount option notify needs the path of a program");
  std::string path = value.starts_with('/') ? value : canonical_path(value);
  if (::access(path.c_str(), X_OK) != 0) fail_errno("mount option notify: " + path);
  return path;
}

// False if the option is unknown.
bool apply(MountRequest& request, const std::string& option) {
  const size_t equals = option.find('=');
  const std::string name = option.substr(0, equals);
  const std::string value = equals == std::string::npos ? "" : option.substr(equals + 1);
  if (option == "syncfs") {
    request.syncfs = true;
  } else if (option == "degraded") {
    request.degraded = true;
  } else if (option == "accept_loss") {
    request.accept_loss = true;
  } else if (option == "snapshots" || option == "nosnapshots") {
    request.show_snapshots = option == "snapshots";
  } else if (option == "remount") {
    request.remount = true;
  } else if (name == "wait") {
    request.wait = duration_of(name, value);
  } else if (name == "timeout") {
    const auto timeout = duration_of(name, value);
    if (timeout.count() == 0) fail(EINVAL, "mount option timeout must be more than 0");
    request.timeout = timeout;
  } else if (name == "grace") {
    request.never_rebuild = value == "never";
    if (!request.never_rebuild) request.grace = duration_of(name, value);
  } else if (name == "memory") {
    request.memory = memory_of(value);
  } else if (name == "key_file") {
    if (value.empty()) fail(EINVAL, "mount option key_file needs the path of a file");
    request.key_file = value;
  } else if (name == "notify") {
    request.notify = program_of(value);
  } else if (is_for_kernel(option, name)) {
    request.kernel_options.push_back(option);
    if (option == "ro" || option == "rw") request.read_only = option == "ro";
    if (option == "sync" || option == "async") request.sync = option == "sync";
    if (option == "dirsync") request.dirsync = true;
  } else {
    return is_ignored(name);
  }
  return true;
}

// An SELinux context may hold commas. It keeps its quotes, which the kernel expects.
std::vector<std::string> split_options(const std::string& list) {
  std::vector<std::string> options;
  bool quoted = false;
  for (const std::string& part : split(list, ',')) {
    if (quoted) {
      (options.back() += ',') += part;
    } else {
      options.push_back(part);
    }
    quoted = options.back().find("=\"") != std::string::npos &&
             std::ranges::count(options.back(), '"') % 2 == 1;
  }
  if (quoted) fail(EINVAL, "mount option '{}' lacks its closing quote", options.back());
  return options;
}

// Without a word for it, the mount table means strictatime.
std::string atime_mode_in(const std::vector<std::string>& current) {
  for (const char* mode : {"noatime", "relatime"}) {
    if (std::ranges::count(current, mode) > 0) return mode;
  }
  return "strictatime";
}

}  // namespace

MountRequest parse_mount_options(const std::vector<std::string>& lists, bool sloppy) {
  MountRequest request;
  for (const std::string& option : split_options(join(lists, ","))) {
    if (!apply(request, option) && !sloppy) {
      fail(EINVAL, "unknown mount option '{}'; mount.mendfs(8) lists the options", option);
    }
  }
  return request;
}

std::vector<std::string> kernel_words(const MountRequest& request,
                                      const std::vector<std::string>& current) {
  const std::vector<std::string>& asked = request.kernel_options;
  std::vector<std::string> words;
  if (!request.from_mount_command) {
    words = request.remount ? current : std::vector<std::string>{"nosuid", "nodev"};
  }
  if (request.remount) {
    words.push_back(atime_mode_in(current));
  } else {
    // To exempt directories is to ask for the access times of files.
    words.emplace_back(std::ranges::count(asked, "nodiratime") > 0 ? "relatime" : "noatime");
  }
  words.insert(words.end(), asked.begin(), asked.end());
  return words;
}

}  // namespace mendfs
