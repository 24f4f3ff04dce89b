#include "fs/bucket/bucket_io.h"

#include <algorithm>

#include "base/error.h"
#include "base/log.h"
#include "base/random.h"
#include "fs/bucket/bucket_directory.h"
#include "fs/disk/remote.h"

namespace mendfs {

BucketIo::BucketIo(std::shared_ptr<Io> local, BucketWorld world)
    : local_(std::move(local)),
      world_(std::make_shared<BucketWorld>(std::move(world))),
      token_(random_u64()) {}

BucketIo::~BucketIo() {
  {
    const MutexLock lock(mutex_);
    stopping_ = true;
  }
  stopped_.notify_all();
  if (keeper_.joinable()) keeper_.join();
}

std::string BucketIo::canonical(const std::string& path) {
  return is_bucket(path) ? BucketAddress::parse(path).text() : local_->canonical(path);
}

std::shared_ptr<Directory> BucketIo::open_directory(const std::string& path) {
  if (!is_bucket(path)) return local_->open_directory(path);
  const BucketAddress address = BucketAddress::parse(path);
  const MutexLock lock(mutex_);
  Known& known = known_[address.text()];
  std::shared_ptr<Bucket> bucket = known.bucket.lock();
  if (!bucket)
    known.bucket = bucket = std::make_shared<Bucket>(address, world_, known.meter, token_);
  if (world_->background && !keeper_.joinable()) {
    keeper_ = std::thread([this] {
      MutexLock waiting(mutex_);
      while (!stopped_.wait_for(mutex_, std::chrono::seconds(1),
                                [this]() REQUIRES(mutex_) { return stopping_; })) {
        waiting.unlock();
        keep_leases();
        waiting.lock();
      }
    });
  }
  return bucket_directory(std::move(bucket));
}

BucketTraffic BucketIo::traffic(const std::string& path) {
  const MutexLock lock(mutex_);
  const TrafficMeter& meter = *known_[path].meter;
  return {meter.requests, meter.bytes_sent, meter.bytes_received};
}

void BucketIo::keep_leases() try {
  std::multimap<Clock::time_point, std::shared_ptr<Bucket>> held;
  {
    const MutexLock lock(mutex_);
    for (const auto& [path, known] : known_) {
      const std::shared_ptr<Bucket> bucket = known.bucket.lock();
      if (const auto time = bucket ? bucket->lease_renewed() : std::nullopt) {
        held.emplace(*time, bucket);
      }
    }
  }
  if (held.empty() || world_->time->now() < held.rbegin()->first + kLeaseInterval) return;
  if (world_->time->now() < next_try_) return;
  next_try_ = world_->time->now() + kLeaseInterval / 4;
  for (const auto& [time, bucket] : held) {
    try {
      return bucket->renew_lease();
    } catch (const Error& error) {
      log_info("cannot renew a lease: {}", error.what());
    }
  }
} catch (const std::bad_alloc&) {
  return;  // Until the next round.
}

std::shared_ptr<Io> member_io() {
  // Never destroyed, since a request may hang in its thread when the process ends.
  static const auto* const io =
      new std::shared_ptr<Io>(std::make_shared<BucketIo>(posix_io(), BucketWorld()));
  return *io;
}

std::optional<BucketTraffic> traffic_of(Io& io, const std::string& path) {
  auto* const buckets = dynamic_cast<BucketIo*>(&io);
  if (buckets == nullptr || !is_bucket(path)) return std::nullopt;
  return buckets->traffic(path);
}

}  // namespace mendfs
