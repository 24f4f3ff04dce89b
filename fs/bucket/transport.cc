#include "fs/bucket/transport.h"

#include <curl/curl.h>
#include <sys/eventfd.h>

#include <algorithm>
#include <array>
#include <cctype>
#include <cstring>
#include <vector>

#include "base/descriptor.h"
#include "base/error.h"
#include "base/mutex.h"
#include "fs/bucket/signature.h"

namespace mendfs {
namespace {

constexpr long kConnectSeconds = 10;
constexpr long kStallSeconds = 15;
constexpr long kCurlBufferBytes = 128 * kKiB;
constexpr size_t kMostHeaders = 256;

// What libcurl's callbacks share. No exception may pass through it.
struct Exchange {
  const HttpRequest& request;
  const BodySink& sink;
  HttpReply reply;
  uint64_t uploaded = 0;
  bool satisfied = false;
  std::exception_ptr thrown;

  void take_header(std::string_view line) {
    reply.bytes_received += line.size();
    line = line.substr(0, line.find_last_not_of(" \t\r\n") + 1);
    if (line.starts_with("HTTP/")) {
      reply.headers.clear();
      reply.status = 0;
      for (const char digit : line.substr(line.find(' ') + 1, 3)) {
        reply.status = 10 * reply.status + (digit - '0');
      }
      return;
    }
    const size_t colon = line.find(':');
    if (colon == std::string_view::npos || reply.headers.size() == kMostHeaders) return;
    std::string name(line.substr(0, colon));
    for (char& one : name) one = static_cast<char>(std::tolower(static_cast<uint8_t>(one)));
    reply.headers[name] =
        line.substr(std::min(line.size(), line.find_first_not_of(" \t", colon + 1)));
  }
};

template <typename Work>
size_t in_callback(void* data, size_t failure, const Work& work) {
  Exchange& exchange = *static_cast<Exchange*>(data);
  try {
    return work(exchange);
  } catch (const std::exception&) {
    exchange.thrown = std::current_exception();
    return failure;
  }
}

size_t on_header(const char* text, size_t /*one*/, size_t size, void* data) {
  return in_callback(data, 0, [&](Exchange& exchange) {
    exchange.take_header({text, size});
    return size;
  });
}

size_t on_body(const char* text, size_t /*one*/, size_t size, void* data) {
  return in_callback(data, 0, [&](Exchange& exchange) {
    exchange.reply.bytes_received += size;
    exchange.satisfied = !exchange.sink(exchange.reply, as_bytes({text, size}));
    return exchange.satisfied ? 0 : size;
  });
}

size_t on_upload(uint8_t* into, size_t /*one*/, size_t room, void* data) {
  return in_callback(data, CURL_READFUNC_ABORT, [&](Exchange& exchange) {
    const Payload& payload = exchange.request.payload;
    const size_t size = std::min<uint64_t>(room, payload.size - exchange.uploaded);
    if (size > 0) payload.read(exchange.uploaded, {into, size});
    exchange.uploaded += size;
    exchange.reply.bytes_sent += size;
    return size;
  });
}

// After a kept connection turned out to be dead.
int on_rewind(void* data, curl_off_t offset, int /*origin*/) {
  static_cast<Exchange*>(data)->uploaded = offset;
  return CURL_SEEKFUNC_OK;
}

HttpReply::Fault fault_of(CURLcode code) {
  switch (code) {
    case CURLE_COULDNT_RESOLVE_HOST:
    case CURLE_COULDNT_CONNECT:
      return HttpReply::Fault::unreachable;
    case CURLE_PEER_FAILED_VERIFICATION:
    case CURLE_SSL_CACERT_BADFILE:
    case CURLE_URL_MALFORMAT:
      return HttpReply::Fault::untrusted;
    default:
      return HttpReply::Fault::broken;
  }
}

// Each thread borrows a handle, which keeps its connection.
class CurlTransport final : public Transport {
 public:
  HttpReply send(const HttpRequest& request, const Profile& profile,
                 const BodySink& sink) override {
    Handle handle = borrow();
    const auto set = [&](CURLoption option, auto value) {
      const CURLcode code = curl_easy_setopt(handle.get(), option, value);
      if (code == CURLE_OK) return;
      fail(code == CURLE_OUT_OF_MEMORY ? ENOMEM : EIO, "libcurl: {}", curl_easy_strerror(code));
    };
    AwsValues headers = request.headers;
    // Content-MD5 is signed, and covers the body.
    headers["x-amz-content-sha256"] = "UNSIGNED-PAYLOAD";
    const Credentials& keys = profile.credentials;
    if (!keys.session_token.empty()) headers["x-amz-security-token"] = keys.session_token;
    if (request.unix_seconds) {
      headers = sign_at(*request.unix_seconds, request, std::move(headers), profile);
    } else {
      set(CURLOPT_AWS_SIGV4, fmt::format("aws:amz:{}:s3", profile.region).c_str());
      set(CURLOPT_USERNAME, keys.key_id.c_str());
      set(CURLOPT_PASSWORD, keys.secret.c_str());
    }
    std::unique_ptr<curl_slist, void (*)(curl_slist*)> lines(nullptr, curl_slist_free_all);
    for (const auto& [name, value] : headers) {
      curl_slist* first =
          curl_slist_append(lines.get(), fmt::format("{}: {}", name, value).c_str());
      if (first == nullptr) throw std::bad_alloc();
      if (!lines) lines.reset(first);
    }

    Exchange exchange{request, sink};
    std::array<char, CURL_ERROR_SIZE> complaint{};
    set(CURLOPT_URL, (request.url + (request.query.empty() ? "" : "?") + request.query).c_str());
    set(CURLOPT_PROXY, "");
    set(CURLOPT_NOSIGNAL, 1L);
    set(CURLOPT_HTTP_VERSION, long{CURL_HTTP_VERSION_1_1});
    set(CURLOPT_USERAGENT, "mendfs");
    set(CURLOPT_CONNECTTIMEOUT, kConnectSeconds);
    set(CURLOPT_LOW_SPEED_LIMIT, 1L);
    set(CURLOPT_LOW_SPEED_TIME, kStallSeconds);
    set(CURLOPT_BUFFERSIZE, kCurlBufferBytes);
    set(CURLOPT_ERRORBUFFER, complaint.data());
    set(CURLOPT_HEADERFUNCTION, on_header);
    set(CURLOPT_HEADERDATA, &exchange);
    set(CURLOPT_WRITEFUNCTION, on_body);
    set(CURLOPT_WRITEDATA, &exchange);
    if (!profile.ca_bundle.empty()) {
      set(CURLOPT_CAINFO, profile.ca_bundle.c_str());
      curl_easy_setopt(handle.get(), CURLOPT_CAPATH, nullptr);  // Not every build has one.
    }
    if (!request.range.empty()) set(CURLOPT_RANGE, request.range.c_str());
    if (request.method == "PUT") {
      // That wait would cost a round trip. Version 7.88 signs an "Expect:" that it then leaves out.
      set(CURLOPT_EXPECT_100_TIMEOUT_MS, 0L);
      set(CURLOPT_UPLOAD, 1L);
      set(CURLOPT_INFILESIZE_LARGE, static_cast<curl_off_t>(request.payload.size));
      set(CURLOPT_UPLOAD_BUFFERSIZE, kCurlBufferBytes);
      set(CURLOPT_READFUNCTION, on_upload);
      set(CURLOPT_READDATA, &exchange);
      set(CURLOPT_SEEKFUNCTION, on_rewind);
      set(CURLOPT_SEEKDATA, &exchange);
    } else if (request.method != "GET") {
      set(CURLOPT_CUSTOMREQUEST, request.method.c_str());
    }
    set(CURLOPT_HTTPHEADER, lines.get());

    const CURLcode code = curl_easy_perform(handle.get());
    long header_bytes = 0;
    curl_easy_getinfo(handle.get(), CURLINFO_REQUEST_SIZE, &header_bytes);
    // Some versions count the body there too.
    uint64_t& sent = exchange.reply.bytes_sent;
    const auto request_bytes = static_cast<uint64_t>(header_bytes);
    sent = request_bytes > sent && sent > kBlockBytes ? request_bytes : sent + request_bytes;
    give_back(std::move(handle));
    if (exchange.thrown) std::rethrow_exception(exchange.thrown);
    if (code == CURLE_OUT_OF_MEMORY) throw std::bad_alloc();
    if (code != CURLE_OK && !exchange.satisfied) {
      exchange.reply.fault = fault_of(code);
      exchange.reply.fault_text = complaint[0] != 0 ? complaint.data() : curl_easy_strerror(code);
      if (exchange.reply.fault == HttpReply::Fault::unreachable) refuse_shortage();
    }
    // libcurl takes a connection that ends after "100 Continue" for a success.
    if (code == CURLE_OK && exchange.reply.status < 200) {
      exchange.reply.fault = HttpReply::Fault::broken;
      exchange.reply.fault_text = "the connection ended before the answer";
    }
    return std::move(exchange.reply);
  }

 private:
  using Handle = std::unique_ptr<CURL, void (*)(CURL*)>;

  // libcurl reports a want of descriptors as a server that cannot be reached.
  static void refuse_shortage() {
    const Descriptor spare(::eventfd(0, EFD_CLOEXEC));
    if (!spare && is_shortage(errno)) fail_errno("cannot open a connection");
  }

  Handle borrow() {
    const MutexLock lock(mutex_);
    if (idle_.empty()) {
      Handle made(curl_easy_init(), curl_easy_cleanup);
      if (!made) throw std::bad_alloc();
      return made;
    }
    Handle last = std::move(idle_.back());
    idle_.pop_back();
    return last;
  }

  void give_back(Handle handle) {
    curl_easy_reset(handle.get());
    const MutexLock lock(mutex_);
    idle_.push_back(std::move(handle));
  }

  Mutex mutex_;
  std::vector<Handle> idle_ GUARDED_BY(mutex_);
};

}  // namespace

Payload Payload::of(std::string_view text) {
  return {text.size(), [text](uint64_t offset, MutableBytes into) {
            std::memcpy(into.data(), &text[offset], into.size());
          }};
}

std::string HttpReply::header(std::string_view name) const {
  const auto found = headers.find(name);
  return found == headers.end() ? "" : found->second;
}

std::unique_ptr<Transport> curl_transport() {
  static const CURLcode started = curl_global_init(CURL_GLOBAL_DEFAULT);
  if (started != CURLE_OK) fail(EIO, "libcurl: {}", curl_easy_strerror(started));
  return std::make_unique<CurlTransport>();
}

}  // namespace mendfs
