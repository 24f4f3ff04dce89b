#pragma once

#include <memory>
#include <optional>
#include <string>

#include "fs/disk/io.h"

namespace mendfs {

struct BucketTraffic {
  uint64_t requests = 0;
  uint64_t bytes_sent = 0;  // Headers included.
  uint64_t bytes_received = 0;
};

// Opens directories, and buckets if this build has them. The first call reads the environment.
std::shared_ptr<Io> member_io();

// Since `io` was made. Nothing unless the path is a bucket's.
std::optional<BucketTraffic> traffic_of(Io& io, const std::string& path);

}  // namespace mendfs
