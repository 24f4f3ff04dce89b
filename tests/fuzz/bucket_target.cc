// What S3 servers say, and the AWS files.

#include "base/wire.h"
#include "fs/bucket/lease.h"
#include "tests/fuzz/targets.h"

namespace mendfs {

// The first byte chooses the parser.
void parse_bucket_input(std::string_view input) {
  const std::string_view text = input.substr(std::min<size_t>(input.size(), 1));
  if (input.starts_with('<')) {
    (void)parse_error_code(input);
    for (const ListedObject& object : parse_listing(input, "m/").objects) {
      require(!object.name.empty() && object.name.find('/') == std::string::npos);
    }
  } else if (input.starts_with('h')) {
    const auto range = parse_content_range(text);
    require(!range || (range->first < range->end && range->end <= range->size));
    (void)parse_http_date(std::string(text));
  } else if (input.starts_with('l')) {
    (void)decode_lease(with_checksum(std::string(text)));
  } else if (input.starts_with('s')) {
    const std::string canonical = BucketAddress::parse(input).text();
    require(BucketAddress::parse(canonical).text() == canonical);
  } else {
    (void)parse_aws_file(input, "config");
  }
}

std::vector<std::string> bucket_samples() {
  const std::string lease = encode_lease({1, 2, false, {"nas", 3, 4, 5, 6}, 7});
  const std::string listing =
      "<ListBucketResult><IsTruncated>true</IsTruncated><NextContinuationToken>a&amp;b"
      "</NextContinuationToken><Contents><Key>m/lease</Key><Size>1</Size><ETag>&#34;a&#34;</ETag>"
      "</Contents><CommonPrefixes><Prefix>m/shards/</Prefix></CommonPrefixes></ListBucketResult>";
  return {listing,
          "hbytes 0-9/10",
          "hFri, 25 Dec 2026 00:42:09 GMT",
          "l" + std::string(without_checksum(lease, "lease")),
          "s3://me@bkt/a/b",
          "[profile \"a\"] # b\r\nregion = c\ns3 =\n  endpoint_url = https://d\n"};
}

}  // namespace mendfs
