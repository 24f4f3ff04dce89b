#include "fs/bucket/bucket.h"

#include <algorithm>
#include <array>
#include <utility>

#include "base/error.h"
#include "base/log.h"
#include "base/random.h"
#include "fs/bucket/signature.h"
#include "fs/disk/label.h"

namespace mendfs {
namespace {

// With its final slash.
std::string directory_of(const std::string& name) { return name.substr(0, name.rfind('/') + 1); }

bool is_among_shards(const std::string& name) {
  return name.starts_with(std::string(kShardDirectory) + "/");
}

}  // namespace

Bucket::Bucket(BucketAddress address, const std::shared_ptr<const BucketWorld>& world,
               std::shared_ptr<TrafficMeter> meter, uint64_t token)
    : client_(std::move(address), world, std::move(meter)),
      lease_(client_, world, token),
      version_(random_u64()) {}

bool Bucket::lock(bool exclusive) {
  MutexLock lock(mutex_);
  if (lockers_ > 0 && (exclusive || exclusive_)) return false;
  ++lockers_;
  exclusive_ = exclusive;
  forget();
  lock.unlock();
  try {
    lease_.inspect(exclusive);
  } catch (const std::exception&) {
    lock.lock();
    --lockers_;
    throw;
  }
  return true;
}

void Bucket::unlock() {
  MutexLock lock(mutex_);
  forget_after_failure();
  // A server that has just failed is not worth waiting for: the lease runs out by itself.
  const bool answers = failures_ == 0 || listings_.contains("");
  const bool emptied =
      listings_.contains("") && std::ranges::all_of(listings_[""], [](const auto& entry) {
        return entry.second.is_directory || entry.first == kLeaseFile;
      });
  lock.unlock();
  try {
    if (answers) lease_.release(emptied);
  } catch (const std::exception& error) {
    log_info("cannot give up the lease: {}", error.what());
  }
  lock.lock();
  --lockers_;
  forget();
}

void Bucket::forget() {
  listings_.clear();
  ++changes_;
  ++version_;
}

void Bucket::forget_after_failure() {
  const uint64_t failures = client_.failures();
  if (std::exchange(failures_, failures) != failures) forget();
}

uint64_t Bucket::version() {
  const MutexLock lock(mutex_);
  if (lockers_ > 0) lease_.refuse_if_lost();
  forget_after_failure();
  return version_;
}

void Bucket::confirm_lease(bool however_fresh) {
  try {
    lease_.confirm(however_fresh);
  } catch (const Error&) {
    const MutexLock lock(mutex_);
    forget();
    throw;
  }
}

void Bucket::renew_lease() { confirm_lease(true); }

std::optional<std::optional<ListedObject>> Bucket::recall(const std::string& name) {
  const std::string directory = directory_of(name);
  const MutexLock lock(mutex_);
  forget_after_failure();
  const auto listing = listings_.find(directory);
  if (listing == listings_.end()) return std::nullopt;
  const auto found = listing->second.find(name.substr(directory.size()));
  const bool exists = found != listing->second.end() && !found->second.is_directory;
  return std::make_optional(exists ? std::optional(found->second) : std::nullopt);
}

void Bucket::remember(const std::string& name, std::optional<ListedObject> object) {
  if (is_among_shards(name)) return;
  const std::string directory = directory_of(name);
  const MutexLock lock(mutex_);
  ++changes_;
  const auto listing = listings_.find(directory);
  if (listing == listings_.end()) return;
  const std::string last = name.substr(directory.size());
  if (object) {
    object->name = last;
    listing->second[last] = *object;
  } else {
    listing->second.erase(last);
  }
}

void Bucket::note_directory(const std::string& name) { remember(name, ListedObject{"", true}); }

FetchedRange Bucket::read(const std::string& name, uint64_t offset, MutableBytes into) {
  if (auto fetched = client_.get(name, offset, into)) return std::move(*fetched);
  // The whole member may have been emptied.
  if (is_among_shards(name) || recall(name).value_or(std::nullopt)) {
    const MutexLock lock(mutex_);
    forget();
  }
  fail(ENOENT, "{}/{} does not exist", client_.name(), name);
}

// The answer to a HEAD would not tell a missing object from a missing bucket.
std::optional<ListedObject> Bucket::look_up(const std::string& name) {
  std::array<uint8_t, 1> byte{};
  const auto fetched = client_.get(name, 0, byte);
  if (!fetched) return std::nullopt;
  // An empty object has no range, and the refusal of one has no tag.
  return ListedObject{name, false, fetched->size,
                      fetched->etag.empty() ? digest_of({}).etag : fetched->etag};
}

std::optional<ListedObject> Bucket::find(const std::string& name) {
  auto known = recall(name);
  return known ? std::move(*known) : look_up(name);
}

// Each PUT names the object that it replaces. So one that arrives late, be it a retry or that of a
// writer who has been superseded, undoes no newer one.
void Bucket::write(const std::string& name, const Payload& payload) {
  constexpr int kMostRounds = 4;
  const PayloadDigest digest = digest_of(payload);
  std::optional<ListedObject> old = recall(name).value_or(std::nullopt);
  for (int round = 0; round < kMostRounds; ++round) {
    auto etag = client_.put(name, payload, digest.base64, old ? old->etag : "",
                            [&] { confirm_lease(false); });
    if (!etag) {
      old = look_up(name);
      // Only now is it certain that the object in the way is not a successor's.
      confirm_lease(true);
      // An equal tag does not vouch for a shard that is being healed: its bytes may have rotted.
      if (!old || old->etag != digest.etag || is_among_shards(name)) continue;
      etag = old->etag;
    }
    return remember(name, ListedObject{"", false, payload.size, *etag});
  }
  fail(EIO, "{}/{} keeps changing while it is being replaced", client_.name(), name);
}

bool Bucket::remove(const std::string& name) {
  const bool exists = find(name).has_value();
  if (exists) client_.remove(name, [&] { confirm_lease(false); });
  if (exists || recall(name)) remember(name, std::nullopt);
  return exists;
}

std::vector<ListedObject> Bucket::list(const std::string& directory) {
  MutexLock lock(mutex_);
  forget_after_failure();
  Listing listing;
  if (const auto known = listings_.find(directory); known != listings_.end()) {
    listing = known->second;
  } else {
    const uint64_t changes = changes_;
    lock.unlock();
    for (ListedObject& object : client_.list(directory)) listing[object.name] = object;
    lock.lock();
    if (changes == changes_ && lockers_ > 0 && !is_among_shards(directory)) {
      listings_[directory] = listing;
    }
  }
  std::vector<ListedObject> objects;
  for (auto& [name, object] : listing) objects.push_back(std::move(object));
  return objects;
}

}  // namespace mendfs
