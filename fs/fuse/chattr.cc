#include "fs/fuse/chattr.h"

#include <linux/fs.h>
#include <linux/fuse.h>
#include <sys/ioctl.h>

#include <cstring>

#include "base/error.h"

namespace mendfs {
namespace {

static_assert(kImmutable == FS_IMMUTABLE_FL && kAppendOnly == FS_APPEND_FL &&
              kNoCompression == FS_NOCOMP_FL);

// From Linux 5.14 the kernel has checked the owner and CAP_LINUX_IMMUTABLE before it asks.
constexpr unsigned kCheckingProtocol = 34;

template <typename Value>
std::string ioctl_output(const Value& value) {
  return {reinterpret_cast<const char*>(&value), sizeof value};
}

template <typename Value>
Value ioctl_input(const Ioctl& call) {
  Value value{};
  if (call.in.size() < sizeof value) fail(EINVAL, "the argument of an ioctl is too short");
  std::memcpy(&value, call.in.data(), sizeof value);
  return value;
}

uint32_t flags_in(const fsxattr& given) {
  if ((given.fsx_xflags & ~(FS_XFLAG_IMMUTABLE | FS_XFLAG_APPEND)) != 0 || given.fsx_extsize != 0 ||
      given.fsx_projid != 0) {
    fail(EOPNOTSUPP, "only the flags i and a can be set this way");
  }
  return ((given.fsx_xflags & FS_XFLAG_IMMUTABLE) != 0 ? kImmutable : 0) |
         ((given.fsx_xflags & FS_XFLAG_APPEND) != 0 ? kAppendOnly : 0);
}

void change_flags(Served& served, InodeId id, const Ioctl& call, uint32_t flags) {
  if (served.kernel_protocol < kCheckingProtocol && call.caller != 0) {
    fail(EPERM, "only root may change flags");
  }
  // What a mapping has written so far is still allowed.
  if ((flags & kGuardingFlags) != 0) served.seeker.flush(served.session, id, {});
  served.tree->set_flags(id, flags);
  fuse_lowlevel_notify_inval_inode(served.session, raw(id), -1, 0);
}

}  // namespace

std::string serve_chattr(Served& served, InodeId id, const Ioctl& call) {
  // These two numbers hold the size of the kernel's long. With the other size the kernel does not
  // know them, and passes them on unchecked.
  const bool narrow = (call.flags & FUSE_IOCTL_32BIT) != 0;
  const unsigned get_flags = narrow ? _IOR('f', 1, int32_t) : _IOR('f', 1, int64_t);
  const unsigned set_flags = narrow ? _IOW('f', 2, int32_t) : _IOW('f', 2, int64_t);
  const uint32_t flags = served.tree->attributes(id).flags & kKnownFlags;

  if (call.command == get_flags) return ioctl_output(flags);
  if (call.command == FS_IOC_FSGETXATTR) {
    fsxattr out{};
    if ((flags & kImmutable) != 0) out.fsx_xflags |= FS_XFLAG_IMMUTABLE;
    if ((flags & kAppendOnly) != 0) out.fsx_xflags |= FS_XFLAG_APPEND;
    return ioctl_output(out);
  }
  if (call.command == set_flags) {
    change_flags(served, id, call, ioctl_input<uint32_t>(call));
  } else if (call.command == FS_IOC_FSSETXATTR) {
    change_flags(served, id, call, flags_in(ioctl_input<fsxattr>(call)) | (flags & kNoCompression));
  } else {
    fail(ENOTTY, "ioctl {:#x} is not supported", call.command);
  }
  return {};
}

}  // namespace mendfs
