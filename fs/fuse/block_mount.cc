#include "fs/fuse/block_mount.h"

#include <fcntl.h>
#include <linux/loop.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/utsname.h>
#include <unistd.h>

#include <cstring>
#include <future>

#include "base/descriptor.h"
#include "base/error.h"

namespace mendfs {
namespace {

constexpr const char* kFirstKernelWithSyncfs = "6.18";
// Others may take the free device first.
constexpr int kLoopAttempts = 100;

struct LoopDevice {
  std::string path;
  Descriptor open;
};

LoopDevice attach_empty_loop() {
  const Descriptor control(open("/dev/loop-control", O_RDWR | O_CLOEXEC));
  if (!control) fail_errno("cannot open /dev/loop-control");
  const Descriptor backing(memfd_create("mendfs", MFD_CLOEXEC));
  if (!backing) fail_errno("cannot make a file for a loop device");
  loop_config config{};
  config.fd = static_cast<uint32_t>(backing.get());
  config.info.lo_flags = LO_FLAGS_AUTOCLEAR;
  for (int attempt = 1;; ++attempt) {
    const int number = ioctl(control.get(), LOOP_CTL_GET_FREE);
    if (number < 0) fail_errno("cannot find a free loop device");
    LoopDevice loop{.path = fmt::format("/dev/loop{}", number)};
    loop.open = Descriptor(open(loop.path.c_str(), O_RDWR | O_CLOEXEC));
    if (loop.open && ioctl(loop.open.get(), LOOP_CONFIGURE, &config) == 0) return loop;
    if ((errno != EBUSY && errno != ENXIO) || attempt == kLoopAttempts) {
      fail_errno("cannot set up " + loop.path);
    }
  }
}

// A tmpfs that is mounted nowhere. Before 2.36, glibc has no names for these calls.
Descriptor unattached_tmpfs() {
  constexpr int kCloseOnExec = 1;
  constexpr int kCreate = 6;
  const Descriptor context(static_cast<int>(syscall(SYS_fsopen, "tmpfs", kCloseOnExec)));
  if (!context || syscall(SYS_fsconfig, context.get(), kCreate, nullptr, nullptr, 0) != 0) {
    return {};
  }
  return Descriptor(static_cast<int>(syscall(SYS_fsmount, context.get(), kCloseOnExec, 0)));
}

bool call_mount(const std::string& source, const std::string& mountpoint, const MountCall& call) {
  const std::string data = call.data + ",blksize=4096";
  return mount(source.c_str(), mountpoint.c_str(), "fuseblk.mendfs", call.flags, data.c_str()) == 0;
}

// The mount table shows the path by which the device was named, and `mount -a` knows a line of
// fstab by that. So this gives its thread a root in which the list of members is such a path.
bool mount_under_source_name(const LoopDevice& loop, const MountCall& call) {
  const Descriptor target(open(call.mountpoint.c_str(), O_PATH | O_CLOEXEC));
  const Descriptor root = unattached_tmpfs();
  struct stat device {};
  if (!target || !root || fstat(loop.open.get(), &device) != 0 || unshare(CLONE_FS) != 0 ||
      fchdir(root.get()) != 0 || chroot(".") != 0) {
    return false;
  }
  for (size_t end = 0; (end = call.source.find('/', end + 1)) != std::string::npos;) {
    mkdir(call.source.substr(0, end).c_str(), S_IRWXU);
  }
  return mknod(call.source.c_str(), S_IFBLK | S_IRUSR | S_IWUSR, device.st_rdev) == 0 &&
         fchdir(target.get()) == 0 && call_mount(call.source, ".", call);
}

}  // namespace

void mount_on_block_device(const MountCall& call) {
  if (geteuid() != 0) fail(EPERM, "it needs root");
  utsname system{};
  if (uname(&system) == 0 && strverscmp(system.release, kFirstKernelWithSyncfs) < 0) {
    fail(ENOTSUP, "it needs Linux {}, and this is {}", kFirstKernelWithSyncfs, system.release);
  }
  const LoopDevice loop = attach_empty_loop();
  if (std::async(std::launch::async, [&] { return mount_under_source_name(loop, call); }).get()) {
    return;
  }
  if (!call_mount(loop.path, call.mountpoint, call)) fail_errno("cannot mount " + loop.path);
}

}  // namespace mendfs
