#include "fs/fuse/umount_hook.h"

#include <fcntl.h>

#include <array>

#include "base/descriptor.h"
#include "base/error.h"
#include "fs/fuse/operations.h"

namespace mendfs {
namespace {

bool is_umount(pid_t process) {
  const Descriptor file(open(fmt::format("/proc/{}/comm", process).c_str(), O_RDONLY | O_CLOEXEC));
  std::array<char, 16> name{};
  return file && read(file.get(), name.data(), name.size() - 1) > 0 &&
         std::string_view(name.data()) == "umount\n";
}

void statfs_unless_umount(fuse_req_t request, fuse_ino_t id) {
  if (is_umount(fuse_req_ctx(request)->pid)) {
    fuse_reply_err(request, EOPNOTSUPP);
  } else {
    operations().statfs(request, id);
  }
}

}  // namespace

const fuse_lowlevel_ops& operations_with_umount_hook() {
  static const fuse_lowlevel_ops table = [] {
    fuse_lowlevel_ops hooked = operations();
    hooked.statfs = statfs_unless_umount;
    return hooked;
  }();
  return table;
}

}  // namespace mendfs
