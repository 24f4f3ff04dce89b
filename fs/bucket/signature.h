#pragma once

#include <string>

#include "fs/bucket/transport.h"

namespace mendfs {

// As signatures want it. A path keeps its slashes.
std::string uri_encoded(std::string_view text, bool is_path = false);

struct PayloadDigest {
  std::string base64;  // For Content-MD5.
  std::string etag;    // What most stores then call the object.
};
PayloadDigest digest_of(const Payload& payload);

// Adds a signature of version 4 for that time. libcurl signs all other requests, but before 8.3 it
// sends a date that it was given twice, which servers refuse.
AwsValues sign_at(int64_t unix_seconds, const HttpRequest& request, AwsValues headers,
                  const Profile& profile);

}  // namespace mendfs
