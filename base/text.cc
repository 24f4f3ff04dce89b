#include "base/text.h"

#include <algorithm>
#include <array>
#include <cctype>
#include <cerrno>
#include <charconv>
#include <cmath>
#include <ctime>

#include "base/error.h"

namespace mendfs {
namespace {

// The length of the printable UTF-8 character that starts `text`, or 0.
size_t printable_length(std::string_view text) {
  const auto lead = static_cast<uint8_t>(text[0]);
  if (lead < 0x80) return lead >= 0x20 && lead != 0x7f ? 1 : 0;
  if (lead < 0xc2 || lead > 0xf4) return 0;
  const size_t length = 2 + size_t{lead >= 0xe0} + size_t{lead >= 0xf0};
  if (text.size() < length) return 0;
  uint32_t point = lead & (0xffU >> (length + 1));
  for (size_t i = 1; i < length; ++i) {
    const auto byte = static_cast<uint8_t>(text[i]);
    if ((byte & 0xc0) != 0x80) return 0;
    point = point << 6 | (byte & 0x3fU);
  }
  // Two-byte characters start after the C1 controls, which terminals also obey.
  constexpr std::array<uint32_t, 5> least{0, 0, 0xa0, 0x800, 0x10000};
  const bool surrogate = point >= 0xd800 && point <= 0xdfff;
  return point >= least[length] && point <= 0x10ffff && !surrogate ? length : 0;
}

bool starts_with_escape(std::string_view text) {
  return text.size() >= 4 && text.starts_with("\\x") &&
         std::isxdigit(static_cast<uint8_t>(text[2])) != 0 &&
         std::isxdigit(static_cast<uint8_t>(text[3])) != 0;
}

// The bytes in a unit such as "mib", or 0.
double unit_bytes(std::string_view unit) {
  if (unit.empty() || unit == "b") return 1;
  const size_t power = std::string_view("kmgtp").find(unit[0]);
  const std::string_view rest = unit.substr(1);
  if (power == std::string_view::npos || !(rest.empty() || rest == "ib" || rest == "b")) return 0;
  return std::pow(rest == "b" ? 1000.0 : 1024.0, static_cast<double>(power + 1));
}

}  // namespace

std::string printable(std::string_view bytes) {
  std::string text;
  while (!bytes.empty()) {
    const size_t length = printable_length(bytes);
    if (length == 0) {
      text += fmt::format("\\x{:02x}", static_cast<uint8_t>(bytes[0]));
    } else {
      text += bytes.substr(0, length);
    }
    bytes.remove_prefix(std::max<size_t>(length, 1));
  }
  return text;
}

std::string escaped(std::string_view bytes) {
  std::string text;
  for (; !bytes.empty(); bytes.remove_prefix(1)) {
    text += starts_with_escape(bytes) ? "\\x5c" : bytes.substr(0, 1);
  }
  return printable(text);
}

std::string unescaped(std::string_view text) {
  std::string bytes;
  while (!text.empty()) {
    auto byte = static_cast<uint8_t>(text[0]);
    const bool escape = starts_with_escape(text);
    if (escape) std::from_chars(text.data() + 2, text.data() + 4, byte, 16);
    bytes += static_cast<char>(byte);
    text.remove_prefix(escape ? 4 : 1);
  }
  return bytes;
}

std::string shell_word(std::string_view bytes) {
  constexpr std::string_view kPlain =
      "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-+=/.,:@%";
  if (!bytes.empty() && bytes.find_first_not_of(kPlain) == std::string_view::npos) {
    return std::string(bytes);
  }
  // Within $'...' a shell turns a backslash and three octal digits into that byte.
  const bool escapes = escaped(bytes) != bytes;
  std::string word = escapes ? "$'" : "'";
  while (!bytes.empty()) {
    const size_t length = printable_length(bytes);
    if (length == 0 || (escapes && bytes[0] == '\\')) {
      word += fmt::format("\\{:03o}", static_cast<uint8_t>(bytes[0]));
    } else if (bytes[0] == '\'') {
      word += escapes ? R"(\')" : R"('\'')";
    } else {
      word += bytes.substr(0, length);
    }
    bytes.remove_prefix(std::max<size_t>(length, 1));
  }
  return word + "'";
}

std::string counted(uint64_t count, std::string_view noun) {
  return fmt::format("{} {}{}", count, noun, count == 1 ? "" : "s");
}

std::string format_size(uint64_t bytes) {
  if (bytes < 1024) return fmt::format("{} B", bytes);
  auto value = static_cast<double>(bytes) / 1024;
  size_t unit = 0;
  for (; value >= 1024; ++unit) value /= 1024;
  return fmt::format("{:.1f} {}iB", value, "KMGTPE"[unit]);
}

std::string format_time(int64_t unix_seconds) {
  const auto time = static_cast<std::time_t>(unix_seconds);
  std::tm local{};
  ::localtime_r(&time, &local);
  std::string date(32, '\0');
  date.resize(std::strftime(date.data(), date.size(), "%Y-%m-%d %H:%M", &local));
  return date;
}

uint64_t parse_size(std::string_view text) {
  std::string plain;
  for (const char c : text) {
    if (c != ' ') plain += static_cast<char>(std::tolower(static_cast<unsigned char>(c)));
  }
  if (plain.ends_with("/s")) plain.resize(plain.size() - 2);
  double number = 0;
  const char* end = plain.data() + plain.size();
  const auto [rest, error] = std::from_chars(plain.data(), end, number, std::chars_format::fixed);
  const double unit = unit_bytes({rest, end});
  if (error != std::errc{} || unit == 0 || !(number >= 0 && number * unit < 0x1p63)) {
    fail(EINVAL, "'{}' is not a size. Write it as in 4096, 512K, 50MB or 1.5GiB", text);
  }
  return static_cast<uint64_t>(number * unit);
}

}  // namespace mendfs
