#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>

#include "base/bytes.h"
#include "fs/bucket/profile.h"

// One signed HTTP exchange, without retries. Tests replace it.

namespace mendfs {

// Bytes that can be read more than once.
struct Payload {
  uint64_t size = 0;
  std::function<void(uint64_t offset, MutableBytes into)> read;

  // The text must outlive the payload.
  static Payload of(std::string_view text);
};

struct HttpRequest {
  std::string method;
  // Both as signatures want them: encoded, and the query sorted.
  std::string url;
  std::string query;
  AwsValues headers;  // With names in lower case.
  std::string range;  // "FIRST-LAST", or empty.
  Payload payload;
  std::optional<int64_t> unix_seconds;  // To sign with, in place of this machine's time.
};

struct HttpReply {
  int status = 0;
  AwsValues headers;  // With names in lower case.
  // Why the exchange broke off, if it did.
  enum class Fault { none, unreachable, broken, untrusted } fault = Fault::none;
  std::string fault_text;
  uint64_t bytes_sent = 0;  // Headers included.
  uint64_t bytes_received = 0;

  [[nodiscard]] std::string header(std::string_view name) const;
};

// Takes the next part of a body. False if no more is wanted, which is no fault.
using BodySink = std::function<bool(const HttpReply& so_far, Bytes part)>;

// Thread-safe.
class Transport {
 public:
  virtual ~Transport() = default;
  // Contacts no other host than that of the URL. Throws only what the payload and the sink throw.
  virtual HttpReply send(const HttpRequest& request, const Profile& profile,
                         const BodySink& sink) = 0;
};

std::unique_ptr<Transport> curl_transport();

}  // namespace mendfs
