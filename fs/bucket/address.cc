#include "fs/bucket/address.h"

#include <algorithm>
#include <cctype>

#include "base/error.h"
#include "base/text.h"
#include "fs/disk/remote.h"

namespace mendfs {
namespace {

// Leaves room for the longest name within the 1,024 bytes of a key.
constexpr size_t kMostPrefixBytes = 900;

bool is_bucket_name(std::string_view name) {
  const auto plain = [](unsigned char letter) { return std::isalnum(letter) != 0; };
  return !name.empty() && plain(name.front()) && std::ranges::all_of(name, [&](char letter) {
    return plain(letter) || letter == '.' || letter == '-' || letter == '_';
  });
}

}  // namespace

BucketAddress BucketAddress::parse(std::string_view text) {
  constexpr std::string_view kForm = "s3://[PROFILE@]BUCKET/PREFIX";
  if (!is_bucket(text)) fail(EINVAL, "{} is not of the form {}", text, kForm);
  std::string_view rest = text.substr(kBucketScheme.size());
  // What has a colon may be KEY:SECRET@BUCKET, so it is not repeated.
  if (rest.find(':') != std::string_view::npos) {
    fail(EINVAL, "a colon has no place in {}: the endpoint and the keys belong in the profile",
         kForm);
  }
  BucketAddress address;
  const size_t at = rest.substr(0, rest.find('/')).rfind('@');
  if (at != std::string_view::npos) {
    address.profile = rest.substr(0, at);
    rest.remove_prefix(at + 1);
  }
  for (bool first = true; !rest.empty(); first = false) {
    const std::string_view part = rest.substr(0, rest.find('/'));
    rest.remove_prefix(std::min(rest.size(), part.size() + 1));
    if (part == "." || part == "..") fail(EINVAL, "{} has '{}' in its path", text, part);
    if (first) {
      address.bucket = part;
    } else if (!part.empty()) {
      address.prefix = address.key(part);
    }
  }
  if (at == 0 || !is_bucket_name(address.bucket) || printable(text) != text) {
    fail(EINVAL, "{} is not of the form {}", text, kForm);
  }
  if (address.prefix.size() > kMostPrefixBytes) {
    fail(EINVAL, "the prefix of {} is longer than {} bytes", text, kMostPrefixBytes);
  }
  return address;
}

std::string BucketAddress::text() const {
  return fmt::format("{}{}{}{}{}{}", kBucketScheme, profile, profile.empty() ? "" : "@", bucket,
                     prefix.empty() ? "" : "/", prefix);
}

std::string BucketAddress::key(std::string_view name) const {
  return fmt::format("{}{}{}", prefix, prefix.empty() ? "" : "/", name);
}

}  // namespace mendfs
