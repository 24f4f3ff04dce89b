#include "fs/bucket/client.h"

#include <algorithm>
#include <cstring>
#include <set>

#include "base/error.h"
#include "base/log.h"
#include "base/random.h"
#include "base/text.h"
#include "fs/bucket/signature.h"

namespace mendfs {
namespace {

using namespace std::chrono_literals;
using Fault = HttpReply::Fault;

constexpr int kMostAttempts = 12;
constexpr int kMostAttemptsToConnect = 4;
constexpr auto kFirstBackoff = 50ms;
constexpr auto kLongestBackoff = 2000ms;
constexpr auto kRetryTime = 12s;
constexpr auto kSilenceTime = 2s;
// A server refuses a signature that is older.
constexpr auto kSignatureLife = 15min;
constexpr int64_t kNoticeableSkewSeconds = 60;
constexpr size_t kMostDocumentBytes = 8 * kMiB;
constexpr uint64_t kMostObjectBytes = 5 * kGiB;

bool is_success(const HttpReply& reply) { return reply.status / 100 == 2; }

bool is_transient(int status, std::string_view code) {
  return (status >= 500 && status != 501 && status != 507) || status == 429 || status == 408 ||
         code == "RequestTimeout" || code == "SlowDown" || code == "BadDigest" ||
         code == "IncompleteBody" || code == "ConditionalRequestConflict" ||
         code == "OperationAborted";
}

void expect_of_server(bool holds, const char* fault) {
  if (!holds) throw Error(EIO, fault);
}

// The page of a portal, or of some other web server, has no such tag.
std::string etag_of(const HttpReply& reply) {
  std::string etag = reply.header("etag");
  expect_of_server(!etag.empty() && !reply.header("content-type").starts_with("text/html"),
                   "the answer is not that of an S3 server");
  return etag;
}

// Takes the wanted bytes from a body that is either the range, or the whole object.
class RangeSink {
 public:
  RangeSink(uint64_t offset, MutableBytes into) : offset_(offset), into_(into) {}

  void restart() { seen_ = 0; }

  bool take(const HttpReply& reply, Bytes part) {
    const uint64_t at = (reply.status == 206 ? offset_ : 0) + seen_;
    seen_ += part.size();
    const uint64_t end = offset_ + into_.size();
    const uint64_t from = std::max(at, offset_);
    const uint64_t to = std::min(at + part.size(), end);
    if (from < to) std::memcpy(&into_[from - offset_], &part[from - at], to - from);
    // Stopping costs the connection. Without a length, only the end tells the object's size.
    return at < end || (reply.status == 200 && reply.header("content-length").empty());
  }

  [[nodiscard]] FetchedRange finish(const HttpReply& reply) const {
    FetchedRange fetched{.etag = etag_of(reply)};
    if (reply.status == 206) {
      const ContentRange range =
          parse_content_range(reply.header("content-range")).value_or(ContentRange{});
      expect_of_server(range.size > 0 && range.first == offset_, "the answer is of another range");
      fetched.size = range.size;
      fetched.got = std::min<uint64_t>(into_.size(), range.end - offset_);
    } else {
      fetched.size = parse_decimal(reply.header("content-length")).value_or(seen_);
      fetched.got =
          std::min<uint64_t>(into_.size(), fetched.size - std::min(fetched.size, offset_));
    }
    const uint64_t skipped = reply.status == 206 || fetched.got == 0 ? 0 : offset_;
    expect_of_server(seen_ >= skipped + fetched.got, "the answer is too short");
    const auto now = parse_http_date(reply.header("date"));
    const auto written = parse_http_date(reply.header("last-modified"));
    if (now && written) fetched.age_seconds = std::max<int64_t>(*now - *written, 0);
    return fetched;
  }

 private:
  uint64_t offset_;
  MutableBytes into_;
  uint64_t seen_ = 0;
};

}  // namespace

BucketClient::BucketClient(BucketAddress address, std::shared_ptr<const BucketWorld> world,
                           std::shared_ptr<TrafficMeter> meter)
    : address_(std::move(address)),
      name_(address_.text()),
      world_(std::move(world)),
      meter_(std::move(meter)),
      transport_(world_->connect()),
      profile_(load_profile(address_.profile, world_->environment)) {
  endpoint_ = profile_.endpoint;
  bucket_url_ = profile_.url_of(address_.bucket);
}

std::string BucketClient::url_of(const std::string& name) const {
  return bucket_url_ + "/" + uri_encoded(address_.key(name), true);
}

std::optional<FetchedRange> BucketClient::get(const std::string& name, uint64_t offset,
                                              MutableBytes into) {
  require(!into.empty());
  RangeSink sink(offset, into);
  std::optional<FetchedRange> fetched;
  const auto accept = [&](const Answer& answer) {
    if (is_success(answer.reply)) fetched = sink.finish(answer.reply);
    // The object ends before the range.
    if (answer.reply.status == 416) fetched = FetchedRange{.size = offset};
    return fetched || (answer.reply.status == 404 && answer.code == "NoSuchKey");
  };
  perform({.name = name,
           .request = {.method = "GET",
                       .url = url_of(name),
                       .range = fmt::format("{}-{}", offset, offset + into.size() - 1)},
           .permit = [&] { sink.restart(); },
           .sink = [&](const HttpReply& reply, Bytes part) { return sink.take(reply, part); },
           .accept = accept});
  // A server may send less of a range than it was asked for.
  while (fetched && fetched->got < into.size() && offset + fetched->got < fetched->size) {
    const auto rest = get(name, offset + fetched->got, into.subspan(fetched->got));
    if (!rest || rest->got == 0) fail(EIO, "{}/{} changed while it was read", name_, name);
    fetched->got += rest->got;
  }
  return fetched;
}

std::optional<std::string> BucketClient::put(const std::string& name, const Payload& payload,
                                             const std::string& md5, const std::string& replaces,
                                             const Permit& permit) {
  if (payload.size > kMostObjectBytes) {
    fail(EFBIG, "{}/{} would be larger than the 5 GiB that one request may store", name_, name);
  }
  {
    const MutexLock lock(mutex_);
    const auto doomed = doomed_.find(name);
    if (doomed != doomed_.end() && world_->time->now() < doomed->second) {
      fail(EIO, "cannot write {}/{} yet: a request to delete it may still be on its way", name_,
           name);
    }
  }
  std::optional<std::string> etag;
  const auto accept = [&](const Answer& answer) {
    if (is_success(answer.reply)) etag = etag_of(answer.reply);
    return etag || answer.reply.status == 412 || (!replaces.empty() && answer.code == "NoSuchKey");
  };
  const AwsValues headers = {{"content-md5", md5},
                             {"content-type", "application/octet-stream"},
                             {replaces.empty() ? "if-none-match" : "if-match",
                              replaces.empty() ? std::string("*") : replaces}};
  perform(
      {.name = name,
       .request = {.method = "PUT", .url = url_of(name), .headers = headers, .payload = payload},
       .permit = permit,
       .accept = accept});
  return etag;
}

void BucketClient::remove(const std::string& name, const Permit& permit) {
  const auto accept = [&](const Answer& answer) {
    expect_of_server(!is_success(answer.reply) || answer.body.empty(),
                     "the answer is not that of an S3 server");
    return is_success(answer.reply) || answer.code == "NoSuchKey";
  };
  perform({.name = name,
           .request = {.method = "DELETE", .url = url_of(name)},
           .permit = permit,
           .accept = accept});
}

std::vector<ListedObject> BucketClient::list(const std::string& directory) {
  const std::string prefix = address_.key(directory);
  std::vector<ListedObject> objects;
  std::set<std::string> tokens;
  ListingPage page;
  const auto accept = [&](const Answer& answer) {
    if (!is_success(answer.reply)) return false;
    ListingPage next = parse_listing(answer.body, prefix);
    expect_of_server(tokens.insert(next.next).second,
                     "the pages of a listing go round in a circle");
    page = std::move(next);
    return true;
  };
  do {
    const std::string query =
        fmt::format("{}delimiter=%2F&list-type=2{}",
                    page.next.empty() ? "" : "continuation-token=" + uri_encoded(page.next) + "&",
                    prefix.empty() ? "" : "&prefix=" + uri_encoded(prefix));
    perform({.name = directory,
             .request = {.method = "GET", .url = bucket_url_ + "/", .query = query},
             .accept = accept});
    std::ranges::move(page.objects, std::back_inserter(objects));
  } while (!page.next.empty());
  return objects;
}

void BucketClient::perform(Call call) {
  const TimeSource& time = *world_->time;
  Clock::time_point last_chance = Clock::time_point::max();
  std::chrono::milliseconds backoff = kFirstBackoff;
  for (int attempts = 1;; ++attempts) {
    if (call.permit) call.permit();
    MutexLock lock(mutex_);
    if (time.now() < silent_until_) throw Error(EIO, silence_);
    const Profile profile = profile_;
    if (clock_offset_) call.request.unix_seconds = time.unix_seconds() + *clock_offset_;
    lock.unlock();

    const Answer answer = attempt(call, profile);
    const HttpReply& reply = answer.reply;
    std::string flaw = reply.fault_text;
    try {
      if (reply.fault == Fault::none && call.accept(answer)) return;
    } catch (const Error& error) {
      flaw = error.what();
    }
    // The first attempt may have been long for good reason, and so may a pause of this process.
    last_chance = std::min(last_chance, time.now() + kRetryTime);
    const bool mended = flaw.empty() && mend(answer, profile);
    const bool worth_it = reply.fault != Fault::untrusted &&
                          (!flaw.empty() || is_transient(reply.status, answer.code));
    const bool hopeless =
        reply.fault == Fault::unreachable || (reply.fault == Fault::none && is_success(reply));
    if ((!mended && !worth_it) || time.now() >= last_chance ||
        attempts >= (hopeless ? kMostAttemptsToConnect : kMostAttempts)) {
      give_up(call, answer, flaw);
    }
    if (mended) continue;
    time.sleep(backoff / 2 + std::chrono::milliseconds(random_u64() % (backoff.count() / 2)));
    backoff = std::min(2 * backoff, kLongestBackoff);
  }
}

BucketClient::Answer BucketClient::attempt(Call& call, const Profile& profile) {
  Answer answer;
  answer.reply = transport_->send(call.request, profile, [&](const HttpReply& reply, Bytes part) {
    if (call.sink && is_success(reply)) return call.sink(reply, part);
    answer.body += as_text(part);
    return answer.body.size() < kMostDocumentBytes;
  });
  const HttpReply& reply = answer.reply;
  if (reply.bytes_sent > 0) ++meter_->requests;
  meter_->bytes_sent += reply.bytes_sent;
  meter_->bytes_received += reply.bytes_received;
  if (!is_success(reply)) answer.code = parse_error_code(answer.body);

  // Unlike a PUT, it has no condition that would keep it from hitting a later object.
  const bool unanswered =
      reply.fault == Fault::broken || (reply.status >= 500 && answer.code.empty());
  if (unanswered && call.request.method == "DELETE") {
    const Clock::time_point now = world_->time->now();
    const MutexLock lock(mutex_);
    std::erase_if(doomed_, [&](const auto& entry) { return entry.second < now; });
    doomed_[call.name] = now + 2 * kSignatureLife;
  }
  return answer;
}

bool BucketClient::mend(const Answer& answer, const Profile& used) {
  const int status = answer.reply.status;
  if (status != 400 && status != 401 && status != 403) return false;
  if (is_transient(status, answer.code)) return false;
  // Servers name a skew in several ways, but all give their time.
  if (const auto server_time = parse_http_date(answer.reply.header("date"))) {
    const int64_t offset = *server_time - world_->time->unix_seconds();
    const MutexLock lock(mutex_);
    if (std::abs(offset - clock_offset_.value_or(0)) > kNoticeableSkewSeconds) {
      log_warning("the clock of {} is {} s from this machine's", endpoint_, offset);
      clock_offset_ = offset;
      return true;
    }
    // Another thread has seen it first.
    if (answer.code == "RequestTimeTooSkewed" && clock_offset_) return true;
  }
  try {
    Profile fresh = load_profile(address_.profile, world_->environment);
    // Keys that are meant for another endpoint must not go to this one.
    if (fresh.url_of(address_.bucket) != bucket_url_) return false;
    const bool renewed = fresh.credentials != used.credentials;
    const MutexLock lock(mutex_);
    profile_ = std::move(fresh);
    return renewed;
  } catch (const Error& error) {
    log_info("{}: {}", name_, error.what());
    return false;
  }
}

void BucketClient::give_up(const Call& call, const Answer& answer, const std::string& flaw) {
  ++failures_;
  const HttpReply& reply = answer.reply;
  if (reply.fault != Fault::none) {
    const MutexLock lock(mutex_);
    silence_ = fmt::format("no answer from {}: {}", endpoint_, flaw);
    silent_until_ = world_->time->now() + kSilenceTime;
    throw Error(EIO, silence_);
  }
  const std::string& code = answer.code;
  std::string what =
      fmt::format("{} answers {}{}{}", endpoint_, reply.status, code.empty() ? "" : " ", code);
  int number = EIO;
  const std::string region = printable(reply.header("x-amz-bucket-region").substr(0, 64));
  if (!flaw.empty()) {
    what = fmt::format("{}: {}", endpoint_, flaw);
  } else if (code == "NoSuchBucket") {
    number = ENXIO;
    what += ": there is no such bucket";
  } else if (reply.status / 100 == 3 || code == "AuthorizationHeaderMalformed") {
    what += fmt::format(": check the profile's region and endpoint{}{}",
                        region.empty() ? "" : ". The bucket is in ", region);
  } else if (reply.status == 401 || reply.status == 403 || code == "ExpiredToken") {
    number = code == "QuotaExceeded" ? ENOSPC : EACCES;
    if (number == EACCES) what += ": check the profile's keys, and what they may do";
  } else if (reply.status == 507) {
    number = ENOSPC;
  } else if (reply.status == 501 && call.request.method == "PUT") {
    what += ": the store lacks conditional writes, which keep a second writer out";
  }
  fail(number, "cannot {} {}/{}: {}", call.request.query.empty() ? call.request.method : "list",
       name_, call.name, what);
}

}  // namespace mendfs
