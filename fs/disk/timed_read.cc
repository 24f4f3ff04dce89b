#include "fs/disk/timed_read.h"

#include <libaio.h>
#include <linux/magic.h>
#include <sys/statfs.h>
#include <sys/uio.h>

#include <algorithm>
#include <array>
#include <new>
#include <optional>

#include "base/mutex.h"
#include "base/poller.h"

namespace mendfs {
namespace {

constexpr size_t kMostTimedBytes = 128 * kKiB;
constexpr size_t kChannels = 16;
// Several seeks of a hard disk. After that the caller reads again, in the disk's own thread.
constexpr timespec kReadTimeout{0, 200'000'000};
// A device that has just answered within this time is polled for that long.
constexpr std::chrono::microseconds kQuickRead{300};

// Carries one read at a time, into memory that stays the kernel's until the read ends.
class Channel {
 public:
  // Nothing if another thread or an abandoned read has the channel.
  std::optional<bool> read(int file, uint64_t offset, MutableBytes into) {
    if (!mutex_.try_lock()) return std::nullopt;
    const MutexLock lock(mutex_, std::adopt_lock);
    if (context_ == nullptr) set_up();
    if (context_ == nullptr || (in_flight_ && !collect({}))) return std::nullopt;
    io_prep_pread(&request_, file, buffer_.data(), into.size(), static_cast<long long>(offset));
    request_.aio_rw_flags = RWF_NOWAIT;
    iocb* requests = &request_;
    in_flight_ = io_submit(context_, 1, &requests) == 1;
    if (!in_flight_ || !await() || event_.res != into.size()) return false;
    std::copy_n(buffer_.data(), into.size(), into.data());
    return true;
  }

 private:
  void set_up() REQUIRES(mutex_) {
    try {
      buffer_ = Buffer(kMostTimedBytes);
    } catch (const std::bad_alloc&) {
      return;
    }
    if (io_setup(1, &context_) != 0) buffer_ = Buffer();
  }

  bool await() REQUIRES(mutex_) {
    const Clock::time_point give_up = Clock::now() + kQuickRead;
    while (quick_ && !collect({}) && poller_.yield_before(give_up)) {
    }
    if (in_flight_) collect(kReadTimeout);
    quick_ = Clock::now() < give_up;
    return !in_flight_;
  }

  bool collect(timespec timeout) REQUIRES(mutex_) {
    in_flight_ = io_getevents(context_, 1, 1, &event_, &timeout) != 1;
    return !in_flight_;
  }

  Mutex mutex_;
  io_context_t context_ GUARDED_BY(mutex_) = nullptr;
  Buffer buffer_ GUARDED_BY(mutex_);
  iocb request_ GUARDED_BY(mutex_){};
  io_event event_ GUARDED_BY(mutex_){};
  bool in_flight_ GUARDED_BY(mutex_) = false;
  bool quick_ GUARDED_BY(mutex_) = false;
  Poller poller_ GUARDED_BY(mutex_);
};

}  // namespace

bool allows_timed_reads(int file) {
  struct statfs fs {};
  return fstatfs(file, &fs) == 0 && (fs.f_type == EXT4_SUPER_MAGIC || fs.f_type == XFS_SUPER_MAGIC);
}

bool timed_direct_read(int file, uint64_t offset, MutableBytes into) {
  // Never destroyed, since that would wait for a hung disk.
  static auto* const channels = new std::array<Channel, kChannels>;
  if (into.size() > kMostTimedBytes) return false;
  for (Channel& channel : *channels) {
    if (const std::optional<bool> done = channel.read(file, offset, into)) return *done;
  }
  return false;
}

bool timed_cached_read(int file, uint64_t offset, MutableBytes into) {
  const iovec vector{into.data(), into.size()};
  return preadv2(file, &vector, 1, static_cast<off_t>(offset), RWF_NOWAIT) == std::ssize(into);
}

}  // namespace mendfs
