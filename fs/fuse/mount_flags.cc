#include "fs/fuse/mount_flags.h"

#include <sys/mount.h>

#include <algorithm>
#include <array>

namespace mendfs {
namespace {

struct FlagWord {
  std::string_view word;
  unsigned long sets = 0;
  unsigned long clears = 0;
};

constexpr unsigned long kAtimeModes = MS_NOATIME | MS_RELATIME | MS_STRICTATIME;

constexpr auto kFlagWords = std::to_array<FlagWord>({
    {"ro", MS_RDONLY, 0},
    {"rw", 0, MS_RDONLY},
    {"nosuid", MS_NOSUID, 0},
    {"suid", 0, MS_NOSUID},
    {"nodev", MS_NODEV, 0},
    {"dev", 0, MS_NODEV},
    {"noexec", MS_NOEXEC, 0},
    {"exec", 0, MS_NOEXEC},
    {"sync", MS_SYNCHRONOUS, 0},
    {"async", 0, MS_SYNCHRONOUS},
    {"dirsync", MS_DIRSYNC, 0},
    {"nosymfollow", MS_NOSYMFOLLOW, 0},
    {"symfollow", 0, MS_NOSYMFOLLOW},
    {"nodiratime", MS_NODIRATIME, 0},
    {"diratime", 0, MS_NODIRATIME},
    {"noatime", MS_NOATIME, kAtimeModes},
    {"atime", MS_RELATIME, kAtimeModes},
    {"relatime", MS_RELATIME, kAtimeModes},
    {"strictatime", MS_STRICTATIME, kAtimeModes},
});

}  // namespace

bool is_mount_flag(std::string_view word) {
  return std::ranges::count(kFlagWords, word, &FlagWord::word) > 0;
}

unsigned long mount_flags(const std::vector<std::string>& words) {
  unsigned long flags = 0;
  for (const std::string& word : words) {
    for (const FlagWord& known : kFlagWords) {
      if (known.word == word) flags = (flags & ~known.clears) | known.sets;
    }
  }
  return flags;
}

}  // namespace mendfs
