#include "fs/control/traffic.h"

#include <nlohmann/json.hpp>
#include <set>

#include "fs/bucket/member_io.h"

namespace mendfs {

nlohmann::json describe_traffic(const Members& members) {
  nlohmann::json buckets = nlohmann::json::array();
  std::set<std::string> paths;  // A replaced member and its successor may have one.
  for (const MemberStatus& disk : members.list()) {
    const auto traffic = traffic_of(*members.options().io, disk.member.path);
    if (!traffic || !paths.insert(disk.member.path).second) continue;
    buckets.push_back({{"path", disk.member.path},
                       {"requests", traffic->requests},
                       {"bytes_sent", traffic->bytes_sent},
                       {"bytes_received", traffic->bytes_received}});
  }
  return buckets;
}

nlohmann::json describe_traffic(const Members& members, const nlohmann::json& earlier) {
  nlohmann::json buckets = describe_traffic(members);
  for (nlohmann::json& bucket : buckets) {
    for (const nlohmann::json& before : earlier) {
      if (before.at("path") != bucket.at("path")) continue;
      for (const char* key : {"requests", "bytes_sent", "bytes_received"}) {
        bucket[key] = bucket.at(key).get<uint64_t>() - before.at(key).get<uint64_t>();
      }
    }
  }
  return buckets;
}

}  // namespace mendfs
