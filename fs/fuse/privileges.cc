#include "fs/fuse/privileges.h"

#include <algorithm>
#include <climits>

namespace mendfs {

bool caller_is_in_group(fuse_req_t request, gid_t group) {
  const fuse_ctx& caller = *fuse_req_ctx(request);
  if (caller.uid == 0 || caller.gid == group) return true;
  std::vector<gid_t> groups(NGROUPS_MAX);
  groups.resize(
      std::clamp(fuse_req_getgroups(request, NGROUPS_MAX, groups.data()), 0, NGROUPS_MAX));
  return std::find(groups.begin(), groups.end(), group) != groups.end();
}

void take_privileges(Tree& tree, fuse_req_t request, InodeId id, bool setid, Change change) {
  uint32_t bits = 0;
  if (setid) {
    const Attributes file = tree.attributes(id);
    bits = file.mode & (S_ISUID | S_ISGID);
    if ((file.mode & (S_ISGID | S_IXGRP)) == S_ISGID && caller_is_in_group(request, file.gid)) {
      bits &= ~S_ISGID;
    }
  }
  // The kernel would go on running the file by the mode that it has cached.
  if (tree.drop_privileges(id, bits, change)) forget_attributes(request, id);
}

bool is_unprivileged(fuse_req_t request) { return fuse_req_ctx(request)->uid != 0; }

}  // namespace mendfs
