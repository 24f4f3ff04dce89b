#include "fs/crypt/credential.h"

#include <iconv.h>
#include <utf8proc.h>

#include <algorithm>
#include <string_view>

#include "base/error.h"

namespace mendfs {
namespace {

constexpr size_t kMostPassphraseBytes = 4096;
// Crockford's base 32, which has no two signs that look alike.
constexpr std::string_view kRecoverySigns = "0123456789ABCDEFGHJKMNPQRSTVWXYZ";
constexpr size_t kRecoveryLength = 32;
constexpr size_t kRecoveryGroup = 4;

// Windows saves "Unicode" text so.
std::optional<Secret> from_utf16(std::string_view text) {
  Secret out(2 * text.size());
  iconv_t converter = iconv_open("UTF-8", "UTF-16");
  if (reinterpret_cast<intptr_t>(converter) == -1) return std::nullopt;
  auto* from = const_cast<char*>(text.data());
  auto* to = reinterpret_cast<char*>(out.span().data());
  size_t left = text.size();
  size_t room = out.span().size();
  const bool whole = iconv(converter, &from, &left, &to, &room) != SIZE_MAX;
  iconv_close(converter);
  if (!whole) return std::nullopt;
  out.shorten(out.span().size() - room);
  return out;
}

// Normal form C. The library would otherwise work in memory that is neither locked nor wiped.
std::optional<Secret> normalised(std::string_view text) {
  constexpr auto kOptions = static_cast<utf8proc_option_t>(UTF8PROC_STABLE | UTF8PROC_COMPOSE);
  const auto decompose = [&](utf8proc_int32_t* into, utf8proc_ssize_t room) {
    return utf8proc_decompose(as_bytes(text).data(), std::ssize(text), into, room, kOptions);
  };
  const utf8proc_ssize_t count = decompose(nullptr, 0);
  if (count < 0) return std::nullopt;
  Secret out((count + 1) * sizeof(utf8proc_int32_t));
  auto* points = reinterpret_cast<utf8proc_int32_t*>(out.span().data());
  const utf8proc_ssize_t length = utf8proc_reencode(points, decompose(points, count), kOptions);
  if (length < 0) return std::nullopt;
  out.shorten(length);
  return out;
}

// Without what editors add. Nothing unless it is one line of text.
std::optional<Secret> line_in(std::string_view text) {
  if (text.size() > kMostPassphraseBytes) return std::nullopt;
  if (text.starts_with("\xff\xfe") || text.starts_with("\xfe\xff")) {
    const std::optional<Secret> converted = from_utf16(text);
    return converted ? line_in(converted->text()) : std::nullopt;
  }
  if (text.starts_with("\xef\xbb\xbf")) text.remove_prefix(3);
  while (text.ends_with('\n') || text.ends_with('\r')) text.remove_suffix(1);
  const auto is_control = [](uint8_t byte) { return byte < ' ' && byte != '\t'; };
  return std::ranges::any_of(text, is_control) ? std::nullopt : normalised(text);
}

// Forgives what goes wrong when one is copied from paper.
std::optional<Secret> recovery_key_in(const Secret& line) {
  Secret out(kRecoveryLength);
  size_t length = 0;
  for (char sign : line.text()) {
    if (sign == '-' || sign == ' ' || sign == '\t') continue;
    if (sign >= 'a' && sign <= 'z') sign = static_cast<char>(sign - 'a' + 'A');
    if (sign == 'O') sign = '0';
    if (sign == 'I' || sign == 'L') sign = '1';
    if (length == kRecoveryLength || kRecoverySigns.find(sign) == std::string_view::npos) {
      return std::nullopt;
    }
    out.span()[length++] = sign;
  }
  if (length != kRecoveryLength) return std::nullopt;
  return out;
}

}  // namespace

const char* kind_name(KeyKind kind) {
  if (kind == KeyKind::passphrase) return "passphrase";
  return kind == KeyKind::key_file ? "key file" : "recovery key";
}

Credential Credential::new_recovery_key() {
  Secret key = Secret::random(kRecoveryLength + kRecoveryLength / kRecoveryGroup - 1);
  size_t place = 0;
  for (uint8_t& byte : key.span()) {
    byte = ++place % (kRecoveryGroup + 1) == 0 ? '-' : kRecoverySigns[byte % kRecoverySigns.size()];
  }
  return Credential(std::move(key));
}

KeyKind Credential::kind() const {
  const std::optional<Secret> line = line_in(given_.text());
  if (line && line->span().empty()) fail(EINVAL, "the new key is empty");
  return line ? KeyKind::passphrase : KeyKind::key_file;
}

const char* Credential::hint() const {
  const std::optional<Secret> line = line_in(given_.text());
  if (!line) return ". It is not one line of UTF-8, so it was tried only as a key file";
  const bool padded =
      line->text().starts_with(' ') || line->text().ends_with(' ') || line->text().ends_with('\t');
  return padded ? ". It begins or ends with a space, and that counts" : "";
}

std::optional<Secret> Credential::as(KeyKind kind) const {
  if (kind == KeyKind::key_file) return Secret(given_.span());
  std::optional<Secret> line = line_in(given_.text());
  if (line && kind == KeyKind::recovery) return recovery_key_in(*line);
  return line;
}

}  // namespace mendfs
