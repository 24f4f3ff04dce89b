#pragma once

#include <cerrno>
#include <string_view>

// What the layers above the backing I/O know of members on object stores.

namespace mendfs {

constexpr std::string_view kBucketScheme = "s3://";

// Such a member holds no replica, never sleeps, and has a lease in place of a lock.
inline bool is_bucket(std::string_view path) { return path.starts_with(kBucketScheme); }

// The code of the Error that its directory throws once another writer has the lease.
constexpr int kLeaseLost = EREMCHG;

}  // namespace mendfs
