#include "fs/pool/buckets.h"

#include <algorithm>

#include "base/error.h"
#include "base/text.h"
#include "fs/disk/label.h"
#include "fs/disk/remote.h"

namespace mendfs {

void refuse_few_local_members(const std::vector<std::string>& paths, int replicas,
                              std::string_view when) {
  const auto local = std::ssize(paths) - std::ranges::count_if(paths, is_bucket);
  if (local >= replicas || local == std::ssize(paths)) return;
  fail(
      EINVAL,
      "{} too few local members: the {} replicas of the metadata need one each, and a bucket holds "
      "none. Give {} more with --ssd",
      when, replicas, replicas - local);
}

std::vector<std::string> active_paths(const Lineup& lineup, DiskId except) {
  std::vector<std::string> paths;
  for (const auto& [id, disk] : lineup) {
    if (id != except && disk.member.role == Role::active) paths.push_back(disk.member.path);
  }
  return paths;
}

bool has_only_buckets_online(const Lineup& lineup) {
  return std::ranges::all_of(lineup, [](const auto& entry) {
    return !entry.second.online || is_bucket(entry.second.member.path);
  });
}

std::vector<std::string> member_warnings(const Members& members) {
  std::vector<std::string> warnings = shared_devices(take_lineup(members));
  std::vector<MemberStatus> remote = members.list();
  std::erase_if(remote, [](const MemberStatus& disk) { return !is_bucket(disk.member.path); });
  if (!remote.empty() && !members.has_read_feature(kEncryptionFeature)) {
    warnings.push_back(fmt::format(
        "The pool is not encrypted, so whoever can read {} can read its names and parts of its "
        "files. Only 'mendfs create --encrypt' prevents that.",
        list_paths(remote)));
  }
  return warnings;
}

}  // namespace mendfs
