#pragma once

#include <atomic>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/mutex.h"
#include "base/time_source.h"
#include "fs/bucket/address.h"
#include "fs/bucket/replies.h"
#include "fs/bucket/transport.h"
#include "fs/disk/host.h"

namespace mendfs {

// All that a bucket's code takes from the machine. Tests replace it.
struct BucketWorld {
  AwsValues environment = aws_environment();
  std::function<std::unique_ptr<Transport>()> connect = curl_transport;
  std::shared_ptr<const TimeSource> time = std::make_shared<TimeSource>();
  std::function<Host()> host = this_host;
  bool background = true;  // Without it, nobody renews the leases of an idle pool.
};

struct TrafficMeter {
  std::atomic<uint64_t> requests = 0;
  std::atomic<uint64_t> bytes_sent = 0;
  std::atomic<uint64_t> bytes_received = 0;
};

struct FetchedRange {
  size_t got = 0;
  uint64_t size = 0;  // Of the object.
  std::string etag;
  int64_t age_seconds = 0;  // By the server's clock.
};

// The requests of S3, for names below one prefix. Each is retried as S3 asks. Nothing but the
// server's own NoSuchKey is taken for an absent object: any other failure throws. Thread-safe.
class BucketClient {
 public:
  // Called before each attempt at a change, and stops it by throwing.
  using Permit = std::function<void()>;

  // Reads the profile, and makes no request.
  BucketClient(BucketAddress address, std::shared_ptr<const BucketWorld> world,
               std::shared_ptr<TrafficMeter> meter);

  [[nodiscard]] const std::string& name() const { return name_; }
  [[nodiscard]] const std::string& endpoint() const { return endpoint_; }
  // Equal for two addresses of one place.
  [[nodiscard]] std::string url() const { return url_of(""); }
  // Rises with each request that has failed for good.
  [[nodiscard]] uint64_t failures() const { return failures_; }

  // Fills `into`, unless the object ends first. Nothing if there is no such object.
  std::optional<FetchedRange> get(const std::string& name, uint64_t offset, MutableBytes into);
  // Stores it only in place of the object with that ETag, or with an empty one, of no object.
  // Returns the new ETag, and nothing if the condition does not hold. That may be because an
  // earlier attempt, whose answer was lost, has succeeded.
  std::optional<std::string> put(const std::string& name, const Payload& payload,
                                 const std::string& md5, const std::string& replaces,
                                 const Permit& permit);
  void remove(const std::string& name, const Permit& permit);
  // `directory` is empty, or ends in a slash.
  std::vector<ListedObject> list(const std::string& directory);

 private:
  struct Answer {
    HttpReply reply;
    std::string body;  // Unless it went to a sink.
    std::string code;  // Of the error document.
  };
  struct Call {
    std::string name;  // For messages.
    HttpRequest request;
    Permit permit;
    BodySink sink;  // For the body of a success.
    // Sees each whole answer. False for a refusal. Throws EIO for a success that is malformed.
    std::function<bool(const Answer&)> accept;
  };

  [[nodiscard]] std::string url_of(const std::string& name) const;
  void perform(Call call);
  Answer attempt(Call& call, const Profile& profile);
  // True if the refusal had a cause that is now gone.
  bool mend(const Answer& answer, const Profile& used);
  [[noreturn]] void give_up(const Call& call, const Answer& answer, const std::string& flaw);

  const BucketAddress address_;
  const std::string name_;
  const std::shared_ptr<const BucketWorld> world_;
  const std::shared_ptr<TrafficMeter> meter_;
  const std::unique_ptr<Transport> transport_;
  std::string endpoint_;
  std::string bucket_url_;
  std::atomic<uint64_t> failures_ = 0;

  Mutex mutex_;  // Never held during a request.
  Profile profile_ GUARDED_BY(mutex_);
  std::optional<int64_t> clock_offset_ GUARDED_BY(mutex_);
  // A server that has just been waited for in vain is not waited for again at once.
  Clock::time_point silent_until_ GUARDED_BY(mutex_) = Clock::time_point::min();
  std::string silence_ GUARDED_BY(mutex_);
  // Names whose deletion may still be on its way, and until when a server would accept it.
  std::map<std::string, Clock::time_point> doomed_ GUARDED_BY(mutex_);
};

}  // namespace mendfs
