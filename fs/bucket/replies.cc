#include "fs/bucket/replies.h"

#include <curl/curl.h>

#include <algorithm>
#include <cctype>
#include <charconv>
#include <pugixml.hpp>

#include "base/error.h"

namespace mendfs {
namespace {

constexpr size_t kMostCodeBytes = 64;

// Null unless the document is well-formed, and has that root.
pugi::xml_node root_of(pugi::xml_document& document, std::string_view xml, const char* name) {
  const pugi::xml_parse_result result =
      document.load_buffer(xml.data(), xml.size(), pugi::parse_default, pugi::encoding_utf8);
  if (result.status == pugi::status_out_of_memory) throw std::bad_alloc();
  return result ? document.child(name) : pugi::xml_node();
}

void expect_in_listing(bool holds, const char* fault) {
  if (!holds) fail(EIO, "the answer to a listing {}", fault);
}

}  // namespace

ListingPage parse_listing(std::string_view xml, std::string_view prefix) {
  pugi::xml_document document;
  const pugi::xml_node root = root_of(document, xml, "ListBucketResult");
  expect_in_listing(!root.empty(), "is no whole S3 listing");
  ListingPage page;
  const std::string_view truncated = root.child_value("IsTruncated");
  if (truncated != "false") {
    page.next = root.child_value("NextContinuationToken");
    expect_in_listing(truncated == "true" && !page.next.empty(), "does not say how it goes on");
  }
  const auto name_of = [&](std::string_view key) {
    expect_in_listing(!key.empty() && key.starts_with(prefix), "has a key of another prefix");
    return key.substr(prefix.size());
  };
  for (const pugi::xml_node object : root.children("Contents")) {
    const std::string_view name = name_of(object.child_value("Key"));
    const std::optional<uint64_t> size = parse_decimal(object.child_value("Size"));
    expect_in_listing(size.has_value(), "has an object without a size");
    if (name.empty()) continue;  // The marker that a console makes for a folder.
    const size_t slash = name.find('/');
    page.objects.push_back({std::string(name.substr(0, slash)), slash != std::string_view::npos,
                            size.value_or(0), object.child_value("ETag")});
  }
  for (const pugi::xml_node folder : root.children("CommonPrefixes")) {
    const std::string_view name = name_of(folder.child_value("Prefix"));
    page.objects.push_back({std::string(name.substr(0, name.find('/'))), true});
  }
  // What lies below a doubled slash is out of reach of any name.
  std::erase_if(page.objects, [](const ListedObject& object) {
    return object.name.empty() || object.name == "." || object.name == "..";
  });
  return page;
}

std::string parse_error_code(std::string_view xml) {
  pugi::xml_document document;
  const std::string code = root_of(document, xml, "Error").child_value("Code");
  const auto plain = [](unsigned char letter) { return std::isalnum(letter) != 0; };
  return code.size() <= kMostCodeBytes && std::ranges::all_of(code, plain) ? code : "";
}

std::optional<uint64_t> parse_decimal(std::string_view text) {
  uint64_t value = 0;
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), value);
  const bool whole = error == std::errc{} && end == text.data() + text.size();
  return whole && value <= INT64_MAX ? std::optional(value) : std::nullopt;
}

std::optional<ContentRange> parse_content_range(std::string_view header) {
  constexpr std::string_view kUnit = "bytes ";
  if (!header.starts_with(kUnit)) return std::nullopt;
  header.remove_prefix(kUnit.size());
  const size_t dash = header.find('-');
  const size_t slash = header.find('/');
  if (slash == std::string_view::npos || dash > slash) return std::nullopt;
  const auto first = parse_decimal(header.substr(0, dash));
  const auto last = parse_decimal(header.substr(dash + 1, slash - dash - 1));
  const auto size = parse_decimal(header.substr(slash + 1));
  if (!first || !last || !size || *first > *last || *last >= *size) return std::nullopt;
  return ContentRange{*first, *last + 1, *size};
}

std::optional<int64_t> parse_http_date(const std::string& header) {
  const int64_t seconds = curl_getdate(header.c_str(), nullptr);
  return seconds > 0 ? std::optional(seconds) : std::nullopt;
}

}  // namespace mendfs
