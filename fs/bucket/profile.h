#pragma once

#include <map>
#include <string>
#include <string_view>

// The standard AWS files and variables. No error repeats a key, or a line of a file.

namespace mendfs {

struct Credentials {
  std::string key_id;
  std::string secret;
  std::string session_token;
  bool operator==(const Credentials&) const = default;
};

struct Profile {
  std::string endpoint;  // A URL without a final slash.
  bool bucket_in_host = false;
  std::string region;
  std::string ca_bundle;  // Empty for the system's.
  Credentials credentials;

  [[nodiscard]] std::string url_of(const std::string& bucket) const;
};

using AwsValues = std::map<std::string, std::string, std::less<>>;

// By section. A nested value has a name such as "s3.endpoint_url". Throws EINVAL.
std::map<std::string, AwsValues> parse_aws_file(std::string_view text, const std::string& path);

// The variables that begin with AWS_, HOME even if it is not set, and PWD.
AwsValues aws_environment();

// Reads the files anew. `name` is empty for the profile that the environment chooses.
Profile load_profile(const std::string& name, const AwsValues& environment);

}  // namespace mendfs
