#pragma once

#include <string>
#include <vector>

#include "base/descriptor.h"
#include "fs/fuse/session.h"

// The two ways to a mount. libfuse knows neither all flags nor loop devices, so whoever may calls
// mount(2) here. Others go through libfuse and fusermount3.

namespace mendfs {

// Returns the connection to serve, or none if this user may not call mount(2).
Descriptor mount_directly(const std::string& mountpoint, const SessionOptions& options);

// The same request in the words that every fusermount3 knows, and nosymfollow.
std::vector<std::string> fusermount_words(const SessionOptions& options);

}  // namespace mendfs
