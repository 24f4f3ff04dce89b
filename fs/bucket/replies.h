#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

// What servers say. All of it is untrusted.

namespace mendfs {

struct ListedObject {
  std::string name;  // Without the prefix that was listed.
  bool is_directory = false;
  uint64_t size = 0;
  std::string etag;
};

struct ListingPage {
  std::vector<ListedObject> objects;
  std::string next;  // The token for the next page. Empty on the last.
};
// Throws EIO unless it is a whole page of ListObjectsV2 for that prefix.
ListingPage parse_listing(std::string_view xml, std::string_view prefix);

// The code of an error document, such as "NoSuchKey". Empty for anything else. The rest of such a
// document is dropped, since it may repeat a key or a token.
std::string parse_error_code(std::string_view xml);

struct ContentRange {
  uint64_t first = 0;
  uint64_t end = 0;
  uint64_t size = 0;  // Of the object.
};
std::optional<ContentRange> parse_content_range(std::string_view header);
std::optional<uint64_t> parse_decimal(std::string_view text);
// In Unix seconds.
std::optional<int64_t> parse_http_date(const std::string& header);

}  // namespace mendfs
