#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "base/mutex.h"
#include "fs/bucket/client.h"
#include "fs/bucket/lease.h"

namespace mendfs {

// One prefix of a bucket, as all its openers in this process share it. Thread-safe.
//
// While it is locked, nobody else changes it. So it remembers what it has listed outside the
// shards' directory, until a request fails or finds that untrue. That answers the probes of an idle
// pool.
class Bucket {
 public:
  Bucket(BucketAddress address, const std::shared_ptr<const BucketWorld>& world,
         std::shared_ptr<TrafficMeter> meter, uint64_t token);

  [[nodiscard]] const BucketClient& client() const { return client_; }

  // False if an opener in this process is in the way. Throws EBUSY if another process is.
  bool lock(bool exclusive);
  void unlock();
  // Differs whenever what is remembered is in doubt. Changes of this process need no new look.
  uint64_t version();
  [[nodiscard]] std::optional<Clock::time_point> lease_renewed() const { return lease_.renewed(); }
  void renew_lease();

  // Throws ENOENT if there is no such object.
  FetchedRange read(const std::string& name, uint64_t offset, MutableBytes into);
  // Nothing if there is no such object.
  std::optional<ListedObject> find(const std::string& name);
  // Creates or replaces the object, durably and in one step.
  void write(const std::string& name, const Payload& payload);
  bool remove(const std::string& name);
  // `directory` is empty, or ends in a slash. One that does not exist is empty.
  std::vector<ListedObject> list(const std::string& directory);
  // A directory without objects exists only in this process.
  void note_directory(const std::string& name);

 private:
  using Listing = std::map<std::string, ListedObject>;
  // Empty if it is not known whether the object exists.
  std::optional<std::optional<ListedObject>> recall(const std::string& name);
  std::optional<ListedObject> look_up(const std::string& name);
  void remember(const std::string& name, std::optional<ListedObject> object);
  void confirm_lease(bool however_fresh);
  void forget() REQUIRES(mutex_);
  void forget_after_failure() REQUIRES(mutex_);

  BucketClient client_;
  Lease lease_;

  Mutex mutex_;  // Never held during a request.
  int lockers_ GUARDED_BY(mutex_) = 0;
  bool exclusive_ GUARDED_BY(mutex_) = false;
  std::map<std::string, Listing> listings_ GUARDED_BY(mutex_);
  uint64_t changes_ GUARDED_BY(mutex_) = 0;  // To what may be remembered.
  uint64_t version_ GUARDED_BY(mutex_);
  uint64_t failures_ GUARDED_BY(mutex_) = 0;
};

}  // namespace mendfs
