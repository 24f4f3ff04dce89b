#pragma once

#include <atomic>
#include <optional>

#include "base/mutex.h"
#include "fs/bucket/client.h"

// Keeps a bucket to one writer. docs/format/buckets.md gives the bytes and the rules.

namespace mendfs {

constexpr const char* kLeaseFile = "lease";
// An idle pool renews one of its leases this often.
constexpr std::chrono::seconds kLeaseInterval{60};

struct LeaseRecord {
  uint64_t token = 0;   // Names the process.
  uint64_t serial = 0;  // Random, so that each renewal has an ETag of its own.
  bool closed = false;
  Host host;
  uint64_t started = 0;  // When the process did, in ticks since the boot. 0 if unknown.
};
std::string encode_lease(const LeaseRecord& record);
// Throws EIO.
LeaseRecord decode_lease(std::string_view bytes);

// One process's claim to one bucket. Thread-safe.
class Lease {
 public:
  Lease(BucketClient& client, std::shared_ptr<const BucketWorld> world, uint64_t token)
      : client_(client), world_(std::move(world)), token_(token) {}

  // Reads it, and writes nothing. Throws EBUSY if another process holds it. A reader is only warned
  // of one on another machine.
  void inspect(bool to_write);
  // Precedes each change. Takes or renews the lease, unless that was done a moment ago. Throws
  // kLeaseLost if another writer has had it since inspect().
  void confirm(bool however_fresh = false);
  // Also throws, with ESTALE, once the lease was found deleted.
  void refuse_if_lost() const;
  // Nothing unless it is held.
  [[nodiscard]] std::optional<Clock::time_point> renewed() const;
  // Lets the next writer in at once. With `erase`, leaves no trace.
  void release(bool erase);

 private:
  void renew(bool closed) REQUIRES(mutex_);
  std::optional<std::string> store(bool closed, const std::string& replaces);
  void test_conditions() REQUIRES(mutex_);
  // Returns its age. Of a damaged lease, the record is empty.
  std::optional<int64_t> read(LeaseRecord& record) REQUIRES(mutex_);

  BucketClient& client_;
  const std::shared_ptr<const BucketWorld> world_;
  const uint64_t token_;
  std::atomic<bool> lost_ = false;
  std::atomic<bool> gone_ = false;
  std::atomic<Clock::time_point> renewed_ = Clock::time_point::min();

  Mutex mutex_;  // Held during requests.
  bool may_write_ GUARDED_BY(mutex_) = false;
  std::string etag_ GUARDED_BY(mutex_);  // Empty if there is no lease.
  int64_t renewed_unix_ GUARDED_BY(mutex_) = 0;
};

}  // namespace mendfs
