#include "fs/fuse/kernel_mount.h"

#include <fcntl.h>
#include <sys/mount.h>
#include <sys/stat.h>

#include <algorithm>

#include "base/error.h"
#include "base/log.h"
#include "fs/fuse/block_mount.h"
#include "fs/fuse/mount_flags.h"

namespace mendfs {
namespace {

unsigned long flags_of(const SessionOptions& options) {
  return mount_flags(options.mount_options) | (options.read_only ? MS_RDONLY : 0);
}

std::vector<std::string> data_words(const SessionOptions& options) {
  std::vector<std::string> words = {"default_permissions"};
  std::ranges::remove_copy_if(options.mount_options, std::back_inserter(words), is_mount_flag);
  return words;
}

void warn_without_syncfs(std::string_view reason) {
  log_warning(
      "warning: mounting without the option syncfs ({}). sync will not wait for the pool, but "
      "fsync does",
      reason);
}

}  // namespace

Descriptor mount_directly(const std::string& mountpoint, const SessionOptions& options) {
  Descriptor connection(open("/dev/fuse", O_RDWR | O_CLOEXEC));
  MountCall call = {.source = options.source,
                    .mountpoint = mountpoint,
                    .flags = flags_of(options),
                    .data = fmt::format("fd={},rootmode={:o},user_id={},group_id={}",
                                        connection.get(), S_IFDIR, getuid(), getgid())};
  for (const std::string& word : data_words(options)) (call.data += ',') += word;
  try {
    if (options.syncfs) {
      mount_on_block_device(call);
      return connection;
    }
  } catch (const Error& error) {
    warn_without_syncfs(error.what());
  }
  if (!connection) return {};
  const char* source = call.source.c_str();
  if (mount(source, mountpoint.c_str(), "fuse.mendfs", call.flags, call.data.c_str()) == 0) {
    return connection;
  }
  if (errno == EPERM) return {};
  if (errno == EINVAL && call.data.find("context=") != std::string::npos) {
    fail(EINVAL, "cannot mount on {}: SELinux is off, or does not know that context", mountpoint);
  }
  fail_errno("cannot mount on " + mountpoint);
}

std::vector<std::string> fusermount_words(const SessionOptions& options) {
  std::vector<std::string> words = data_words(options);
  words.insert(words.end(), {"subtype=mendfs", "fsname=" + options.source});
  // It adds nosuid and nodev itself, and without noatime the kernel shows relatime.
  for (const char* word : {"ro", "noexec", "sync", "dirsync", "noatime", "nosymfollow"}) {
    if ((flags_of(options) & mount_flags({word})) != 0) words.emplace_back(word);
  }
  return words;
}

}  // namespace mendfs
