#pragma once

#include <linux/posix_acl.h>

#include <cstdint>
#include <string>

namespace mendfs {

// An ACL as Linux stores it in an extended attribute: the permissions of `mode`, whose group bits
// are the mask, none for the owning group, and one named user.
inline std::string acl_bytes(uint32_t mode, uint32_t user, uint32_t user_permissions) {
  std::string out;
  const auto add = [&](uint32_t word) {
    for (int shift = 0; shift < 32; shift += 8) out += static_cast<char>(word >> shift);
  };
  const auto add_entry = [&](uint32_t tag, uint32_t permissions, uint32_t id = UINT32_MAX) {
    add(tag | (permissions & 7) << 16);
    add(id);
  };
  add(2);
  add_entry(ACL_USER_OBJ, mode >> 6);
  add_entry(ACL_USER, user_permissions, user);
  add_entry(ACL_GROUP_OBJ, 0);
  add_entry(ACL_MASK, mode >> 3);
  add_entry(ACL_OTHER, mode);
  return out;
}

}  // namespace mendfs
