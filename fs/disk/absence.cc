#include "fs/disk/absence.h"

#include <fmt/format.h>

namespace mendfs {

std::string describe_outage(const Members& members) {
  std::string disks;
  uint32_t count = 0;
  for (const MemberStatus& disk : members.list()) {
    if (disk.takes_writes() || disk.member.role == Role::spare) continue;
    disks += fmt::format("{}{}{}", count++ == 0 ? "" : ", ", disk.member.path,
                         disk.online ? " (read-only)" : "");
  }
  const bool too_many = !members.writable() || count >= members.replica_set().wanted;
  if (count == 0 || !too_many || members.superseded()) return {};
  return "too many disks are away: " + disks;
}

}  // namespace mendfs
