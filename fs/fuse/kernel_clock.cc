#include "fs/fuse/kernel_clock.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <array>

namespace mendfs {
namespace {

// A file whose times were looked at gets its next from the fine clock, and all other files of the
// machine then follow. So each write to a replica's log would change its inode. A pipe does not.
int open_clock_probe() {
  std::array<int, 2> ends{};
  if (pipe2(ends.data(), O_CLOEXEC) != 0) return -1;
  close(ends[1]);
  return ends[0];
}

}  // namespace

Timestamp kernel_clock() {
  // Never closed, since threads may stamp files until the process ends.
  static const int kProbe = open_clock_probe();
  struct stat probe {};
  if (kProbe < 0 || futimens(kProbe, nullptr) != 0 || fstat(kProbe, &probe) != 0) {
    clock_gettime(CLOCK_REALTIME, &probe.st_ctim);
  }
  return {probe.st_ctim.tv_sec, static_cast<uint32_t>(probe.st_ctim.tv_nsec)};
}

}  // namespace mendfs
