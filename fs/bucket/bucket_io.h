#pragma once

#include <map>
#include <memory>
#include <thread>

#include "base/mutex.h"
#include "fs/bucket/bucket.h"
#include "fs/bucket/member_io.h"

namespace mendfs {

// Opens buckets, and passes all other paths on. To the leases it is one writer.
class BucketIo final : public Io {
 public:
  BucketIo(std::shared_ptr<Io> local, BucketWorld world);
  ~BucketIo() override;

  std::string canonical(const std::string& path) override;
  std::shared_ptr<Directory> open_directory(const std::string& path) override;
  Host host() override { return local_->host(); }
  bool has_ended(uint32_t pid) override { return local_->has_ended(pid); }

  BucketTraffic traffic(const std::string& path);
  // Renews the oldest lease, unless any has been renewed of late. One fresh lease keeps others from
  // the whole pool, and taking turns finds a server that has failed meanwhile.
  void keep_leases();

 private:
  struct Known {
    std::weak_ptr<Bucket> bucket;
    std::shared_ptr<TrafficMeter> meter = std::make_shared<TrafficMeter>();
  };

  const std::shared_ptr<Io> local_;
  const std::shared_ptr<const BucketWorld> world_;
  const uint64_t token_;
  Clock::time_point next_try_ = Clock::time_point::min();  // Of keep_leases().

  Mutex mutex_;
  Condition stopped_;
  bool stopping_ GUARDED_BY(mutex_) = false;
  std::map<std::string, Known> known_ GUARDED_BY(mutex_);
  std::thread keeper_;  // Started with the first bucket, and so after a daemon's fork.
};

}  // namespace mendfs
