#pragma once

#include <nlohmann/json_fwd.hpp>

#include "fs/disk/members.h"

namespace mendfs {

// For each bucket of the pool, the requests and bytes of this process. With an earlier result, only
// those since then.
nlohmann::json describe_traffic(const Members& members);
nlohmann::json describe_traffic(const Members& members, const nlohmann::json& earlier);

}  // namespace mendfs
