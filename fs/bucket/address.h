#pragma once

#include <string>
#include <string_view>

namespace mendfs {

// s3://[PROFILE@]BUCKET/PREFIX
struct BucketAddress {
  std::string profile;  // Empty for the one that the environment chooses.
  std::string bucket;
  std::string prefix;  // Without a slash at either end. May be empty.

  // Throws EINVAL.
  static BucketAddress parse(std::string_view text);
  [[nodiscard]] std::string text() const;
  // Of a name below the prefix.
  [[nodiscard]] std::string key(std::string_view name) const;
};

}  // namespace mendfs
