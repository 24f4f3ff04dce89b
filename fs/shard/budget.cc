#include "fs/shard/budget.h"

#include <algorithm>
#include <utility>

namespace mendfs {
namespace {

constexpr size_t kUses = 3;
constexpr std::array<uint64_t, kUses> kWeights{2, 2, 1};
// One part in so many is kept for each use, so that it can always start.
constexpr uint64_t kKeptShare = 16;
// A use that has taken nothing for this long has no claim beyond what it holds.
constexpr std::chrono::seconds kActiveTime{3};
constexpr std::chrono::milliseconds kLookAgain{100};
constexpr std::chrono::seconds kLongestBalancing{2};

size_t index_of(Budget::Use use) { return static_cast<size_t>(use); }

}  // namespace

struct Budget::Accounts {
  explicit Accounts(uint64_t bytes) : total(bytes), kept(bytes / kKeptShare) {}

  // Beside the other active uses, as if `asking` were one too.
  [[nodiscard]] uint64_t share(size_t use, size_t asking = kUses) const REQUIRES(mutex) {
    const Clock::time_point now = Clock::now();
    const auto weight = [&](size_t of) REQUIRES(mutex) {
      return of == asking || now < active_until[of] ? kWeights[of] : 0;
    };
    uint64_t weights = 0;
    for (size_t each = 0; each < kUses; ++each) weights += weight(each);
    return kept + (total - kUses * kept) / std::max<uint64_t>(weights, 1) * weight(use);
  }

  // Another use claims twice what it holds, up to its share. So a trickle costs the others little,
  // and a stream gets its share in a few steps.
  [[nodiscard]] uint64_t allowance(size_t use) const REQUIRES(mutex) {
    uint64_t claimed = 0;
    for (size_t other = 0; other < kUses; ++other) {
      if (other == use) continue;
      claimed += std::max(used[other], std::min(share(other), 2 * used[other] + kept));
    }
    return std::max(kept, total - std::min(total, claimed));
  }

  const uint64_t total;
  const uint64_t kept;
  Mutex mutex;
  Condition freed;
  std::array<uint64_t, kUses> used GUARDED_BY(mutex){};
  std::array<Clock::time_point, kUses> active_until GUARDED_BY(mutex){};
  uint64_t turns_issued GUARDED_BY(mutex) = 0;
  uint64_t turns_served GUARDED_BY(mutex) = 0;
};

Budget::Budget(uint64_t bytes) : accounts_(std::make_shared<Accounts>(bytes)) {}

Budget::Lease& Budget::Lease::operator=(Lease&& other) noexcept {
  std::swap(accounts_, other.accounts_);
  std::swap(use_, other.use_);
  std::swap(bytes_, other.bytes_);
  return *this;
}

void Budget::Lease::shrink_to(uint64_t bytes) {
  if (bytes >= bytes_) return;
  const MutexLock lock(accounts_->mutex);
  accounts_->used[index_of(use_)] -= std::exchange(bytes_, bytes) - bytes;
  accounts_->freed.notify_all();
}

uint64_t Budget::most() const { return accounts_->total - (kUses - 1) * accounts_->kept; }

uint64_t Budget::allowance(Use use) const {
  const MutexLock lock(accounts_->mutex);
  return accounts_->allowance(index_of(use));
}

uint64_t Budget::prospect(Use use) const {
  const MutexLock lock(accounts_->mutex);
  const size_t index = index_of(use);
  return std::max(accounts_->allowance(index), accounts_->share(index, index));
}

uint64_t Budget::used(Use use) const {
  const MutexLock lock(accounts_->mutex);
  return accounts_->used[index_of(use)];
}

Budget::Lease Budget::take(Use use, uint64_t bytes) {
  Lease lease;
  lease.accounts_ = accounts_;
  lease.use_ = use;
  const MutexLock lock(accounts_->mutex);
  accounts_->used[index_of(use)] += lease.bytes_ = bytes;
  accounts_->active_until[index_of(use)] = Clock::now() + kActiveTime;
  return lease;
}

Budget::Lease Budget::await(uint64_t bytes) {
  Accounts& accounts = *accounts_;
  const size_t jobs = index_of(Use::jobs);
  MutexLock lock(accounts.mutex);
  const uint64_t turn = accounts.turns_issued++;
  while (turn != accounts.turns_served ||
         (accounts.used[jobs] > 0 && accounts.used[jobs] + bytes > accounts.allowance(jobs))) {
    accounts.freed.wait_for(accounts.mutex, kLookAgain);
  }
  lock.unlock();
  Lease lease = take(Use::jobs, bytes);
  lock.lock();
  ++accounts.turns_served;
  accounts.freed.notify_all();
  return lease;
}

void Budget::await_balance() const {
  Accounts& accounts = *accounts_;
  const MutexLock lock(accounts.mutex);
  accounts.freed.wait_for(accounts.mutex, kLongestBalancing, [&]() REQUIRES(accounts.mutex) {
    const uint64_t others =
        accounts.used[index_of(Use::writing)] + accounts.used[index_of(Use::reading)];
    return others <= 2 * accounts.kept ||
           others + accounts.used[index_of(Use::jobs)] <= accounts.total;
  });
}

}  // namespace mendfs
