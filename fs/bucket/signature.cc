#include "fs/bucket/signature.h"

#include <openssl/evp.h>
#include <openssl/hmac.h>

#include <algorithm>
#include <array>
#include <cctype>
#include <ctime>
#include <vector>

#include "base/error.h"

namespace mendfs {
namespace {

std::string in_hex(std::string_view bytes) {
  std::string text;
  for (const uint8_t byte : as_bytes(bytes)) text += fmt::format("{:02x}", byte);
  return text;
}

std::string hash_of(const EVP_MD* kind, const Payload& payload) {
  const std::unique_ptr<EVP_MD_CTX, void (*)(EVP_MD_CTX*)> context(EVP_MD_CTX_new(),
                                                                   EVP_MD_CTX_free);
  bool sound = context && EVP_DigestInit_ex(context.get(), kind, nullptr) == 1;
  std::vector<uint8_t> part(std::min(payload.size, 64 * kKiB));
  for (uint64_t at = 0; sound && at < payload.size; at += part.size()) {
    part.resize(std::min<uint64_t>(part.size(), payload.size - at));
    payload.read(at, part);
    sound = EVP_DigestUpdate(context.get(), part.data(), part.size()) == 1;
  }
  std::array<uint8_t, EVP_MAX_MD_SIZE> hash{};
  unsigned size = 0;
  if (!sound || EVP_DigestFinal_ex(context.get(), hash.data(), &size) != 1) {
    fail(EIO, "OpenSSL cannot compute {}", EVP_MD_get0_name(kind));
  }
  return std::string(as_text(Bytes(hash).first(size)));
}

std::string hmac_of(std::string_view key, std::string_view text) {
  std::array<uint8_t, EVP_MAX_MD_SIZE> mac{};
  unsigned size = 0;
  if (HMAC(EVP_sha256(), key.data(), static_cast<int>(key.size()), as_bytes(text).data(),
           text.size(), mac.data(), &size) == nullptr) {
    fail(ENOMEM, "cannot sign a request");
  }
  return std::string(as_text(Bytes(mac).first(size)));
}

}  // namespace

std::string uri_encoded(std::string_view text, bool is_path) {
  const std::string_view kept = is_path ? "-._~/" : "-._~";
  std::string encoded;
  for (const char letter : text) {
    const auto byte = static_cast<uint8_t>(letter);
    const bool plain = (byte < 128 && std::isalnum(byte) != 0) || kept.find(letter) < kept.size();
    encoded += plain ? std::string(1, letter) : fmt::format("%{:02X}", byte);
  }
  return encoded;
}

PayloadDigest digest_of(const Payload& payload) {
  const std::string md5 = hash_of(EVP_md5(), payload);
  std::array<uint8_t, 32> base64{};
  const int size =
      EVP_EncodeBlock(base64.data(), as_bytes(md5).data(), static_cast<int>(md5.size()));
  return {std::string(as_text(Bytes(base64).first(size))), fmt::format("\"{}\"", in_hex(md5))};
}

AwsValues sign_at(int64_t unix_seconds, const HttpRequest& request, AwsValues headers,
                  const Profile& profile) {
  const auto seconds = static_cast<std::time_t>(unix_seconds);
  std::tm fields{};
  std::array<char, 32> text{};
  const std::string time(text.data(), std::strftime(text.data(), text.size(), "%Y%m%dT%H%M%SZ",
                                                    ::gmtime_r(&seconds, &fields)));
  const size_t host = request.url.find("://") + 3;
  const size_t path = request.url.find('/', host);
  headers["host"] = request.url.substr(host, path - host);
  headers["x-amz-date"] = time;
  std::string names;
  std::string lines;
  for (const auto& [name, value] : headers) {
    names += (names.empty() ? "" : ";") + name;
    lines += fmt::format("{}:{}\n", name, value);
  }
  const std::string canonical =
      fmt::format("{}\n{}\n{}\n{}\n{}\n{}", request.method, request.url.substr(path), request.query,
                  lines, names, headers["x-amz-content-sha256"]);
  std::string key = "AWS4" + profile.credentials.secret;
  std::string scope;
  for (const std::string& part :
       std::array<std::string, 4>{time.substr(0, 8), profile.region, "s3", "aws4_request"}) {
    key = hmac_of(key, part);
    scope += (scope.empty() ? "" : "/") + part;
  }
  const std::string signed_text =
      fmt::format("AWS4-HMAC-SHA256\n{}\n{}\n{}", time, scope,
                  in_hex(hash_of(EVP_sha256(), Payload::of(canonical))));
  headers["authorization"] =
      fmt::format("AWS4-HMAC-SHA256 Credential={}/{}, SignedHeaders={}, Signature={}",
                  profile.credentials.key_id, scope, names, in_hex(hmac_of(key, signed_text)));
  return headers;
}

}  // namespace mendfs
