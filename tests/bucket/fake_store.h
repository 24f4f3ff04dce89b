#pragma once

#include <fmt/format.h>

#include <deque>
#include <map>
#include <string>
#include <vector>

#include "fs/bucket/replies.h"
#include "fs/bucket/signature.h"
#include "tests/support/sim_clock.h"

namespace mendfs {

// The bucket "bkt" of an S3 server in memory, with listings of two keys to a page.
struct FakeStore {
  static constexpr std::string_view kUrl = "http://store.invalid/bkt/";

  struct Response {
    int status = 0;
    std::string body;
    AwsValues headers;
    HttpReply::Fault fault = HttpReply::Fault::none;
  };
  struct Request {
    HttpRequest http;
    std::string key;
    std::string body;
    Credentials credentials;
  };
  struct Object {
    std::string bytes;
    int64_t time = 0;
  };
  using Handler = std::function<Response(const Request&)>;

  static Response error(int status, std::string_view code) {
    return {status, fmt::format("<Error><Code>{}</Code></Error>", code)};
  }
  static std::string tag_of(const std::string& bytes) { return digest_of(Payload::of(bytes)).etag; }
  static std::string date_of(std::time_t time) {
    std::tm fields{};
    std::string text(64, '\0');
    text.resize(std::strftime(text.data(), text.size(), "%a, %d %b %Y %H:%M:%S GMT",
                              ::gmtime_r(&time, &fields)));
    return text;
  }

  Response serve(const Request& request) {
    if (!request.http.query.empty()) return list(request.http.query);
    const auto found = objects.find(request.key);
    const AwsValues& headers = request.http.headers;
    if (request.http.method == "DELETE") {
      objects.erase(request.key);
      return {204};
    }
    if (request.http.method == "PUT") {
      const bool holds =
          headers.contains("if-match")
              ? found != objects.end() && tag_of(found->second.bytes) == headers.at("if-match")
              : found == objects.end();
      if (conditional && !holds) return error(412, "PreconditionFailed");
      if (headers.at("content-md5") != digest_of(Payload::of(request.body)).base64) {
        return error(400, "BadDigest");
      }
      objects[request.key] = {request.body, clock->unix_seconds()};
      return {200, "", {{"etag", tag_of(request.body)}}};
    }
    if (found == objects.end()) return error(404, "NoSuchKey");
    const auto& [bytes, time] = found->second;
    const std::string& range = request.http.range;
    const size_t first = std::stoul(range);
    if (first >= bytes.size()) return error(416, "InvalidRange");
    const std::string part = bytes.substr(
        first,
        std::min<size_t>(most_bytes, std::stoul(range.substr(range.find('-') + 1)) + 1 - first));
    return {206,
            part,
            {{"etag", tag_of(bytes)},
             {"date", date_of(clock->unix_seconds())},
             {"last-modified", date_of(time)},
             {"content-range",
              fmt::format("bytes {}-{}/{}", first, first + part.size() - 1, bytes.size())}}};
  }

  [[nodiscard]] Response list(const std::string& query) const {
    std::string prefix = query.substr(query.find("prefix=") + 7);
    while (prefix.find('%') != std::string::npos) prefix.replace(prefix.find('%'), 3, "/");
    std::map<std::string, std::string> items;
    for (const auto& [key, object] : objects) {
      if (!key.starts_with(prefix)) continue;
      const std::string folder = key.substr(0, key.find('/', prefix.size()) + 1);
      items[folder.empty() ? key : folder] =
          folder.empty()
              ? fmt::format("<Contents><Key>{}</Key><Size>{}</Size><ETag>{}</ETag></Contents>", key,
                            object.bytes.size(), tag_of(object.bytes))
              : fmt::format("<CommonPrefixes><Prefix>{}</Prefix></CommonPrefixes>", folder);
    }
    const size_t first = query.starts_with("cont") ? std::stoul(query.substr(19)) : 0;
    std::string page;
    size_t index = 0;
    for (const auto& [key, xml] : items) page += index++ - first < 2 ? xml : "";
    return {200,
            fmt::format("<ListBucketResult><IsTruncated>{}</IsTruncated>{}<NextContinuationToken>"
                        "{}</NextContinuationToken></ListBucketResult>",
                        first + 2 < items.size(), page, first + 2)};
  }

  std::shared_ptr<SimClock> clock = std::make_shared<SimClock>();
  std::map<std::string, Object> objects;
  bool conditional = true;
  size_t most_bytes = SIZE_MAX;  // Of a range.
  std::deque<Handler> next;      // Each takes one request in place of serve().
  Handler always;                // And this all others.
  std::vector<Request> requests;
};

class FakeTransport final : public Transport {
 public:
  explicit FakeTransport(FakeStore& store) : store_(store) {}

  HttpReply send(const HttpRequest& http, const Profile& profile, const BodySink& sink) override {
    FakeStore::Request request{http, http.url.substr(FakeStore::kUrl.size()), "",
                               profile.credentials};
    std::vector<uint8_t> body(http.payload.size);
    if (!body.empty()) http.payload.read(0, body);
    request.body = as_text(body);
    store_.requests.push_back(request);
    FakeStore::Handler handler = store_.always;
    if (!store_.next.empty()) {
      handler = std::move(store_.next.front());
      store_.next.pop_front();
    }
    const FakeStore::Response response = handler ? handler(request) : store_.serve(request);
    HttpReply reply{response.status, response.headers, response.fault,
                    response.fault == HttpReply::Fault::none ? "" : "it broke", 1};
    for (size_t at = 0; at < response.body.size(); at += 3) {
      if (!sink(reply, as_bytes(std::string_view(response.body).substr(at, 3)))) break;
    }
    return reply;
  }

 private:
  FakeStore& store_;
};

}  // namespace mendfs
