#include "base/bytes.h"

#include <malloc.h>
#include <sys/mman.h>
#if defined(__x86_64__) && __has_include(<xxh_x86dispatch.h>)
#include <xxh_x86dispatch.h>
#else
#include <xxhash.h>
#endif

#include <algorithm>
#include <bit>
#include <cstdlib>
#include <deque>
#include <new>

#include "base/mutex.h"

namespace mendfs {
namespace {

constexpr size_t kLargeBytes = 32 * kKiB;

// Sizes are rounded up to a sixteenth of a power of two, so that near sizes share their memory.
size_t mapped_size(size_t size) {
  return round_up(size, std::max<size_t>(std::bit_floor(size) / 16, kBlockBytes));
}

class FreeList {
 public:
  uint8_t* take(size_t size) {
    {
      const MutexLock lock(mutex_);
      used_bytes_ += size;
      const auto found = std::find_if(idle_.begin(), idle_.end(),
                                      [&](MutableBytes idle) { return idle.size() == size; });
      if (found != idle_.end()) {
        uint8_t* memory = found->data();
        idle_bytes_ -= size;
        idle_.erase(found);
        untouched_bytes_ = std::min(untouched_bytes_, idle_bytes_);
        return memory;
      }
      // The process grows only when no buffer is idle.
      trim_to(idle_bytes_ - std::min(idle_bytes_, size));
      trim();
    }
    void* memory = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (memory == MAP_FAILED) {
      const MutexLock lock(mutex_);
      used_bytes_ -= size;
      throw std::bad_alloc();
    }
    if (size >= kMiB) madvise(memory, size, MADV_HUGEPAGE);
    return static_cast<uint8_t*>(memory);
  }

  void give(MutableBytes memory) {
    const MutexLock lock(mutex_);
    idle_.push_front(memory);
    idle_bytes_ += memory.size();
    used_bytes_ -= memory.size();
    trim();
  }

  void limit(size_t bytes) {
    const MutexLock lock(mutex_);
    limit_bytes_ = bytes;
    trim();
  }

  void free_idle() {
    const MutexLock lock(mutex_);
    trim_to(idle_bytes_ - std::min(idle_bytes_, untouched_bytes_));
    untouched_bytes_ = idle_bytes_;
  }

 private:
  void trim() REQUIRES(mutex_) { trim_to(limit_bytes_ - std::min(limit_bytes_, used_bytes_)); }

  void trim_to(size_t bytes) REQUIRES(mutex_) {
    while (idle_bytes_ > bytes) {
      munmap(idle_.back().data(), idle_.back().size());
      idle_bytes_ -= idle_.back().size();
      idle_.pop_back();
    }
  }

  Mutex mutex_;
  std::deque<MutableBytes> idle_ GUARDED_BY(mutex_);  // The most recent is first.
  size_t used_bytes_ GUARDED_BY(mutex_) = 0;
  size_t idle_bytes_ GUARDED_BY(mutex_) = 0;
  size_t untouched_bytes_ GUARDED_BY(mutex_) = 0;  // The fewest idle ones since free_idle().
  size_t limit_bytes_ GUARDED_BY(mutex_) = 64 * kMiB;
};

// Never destroyed: a thread stuck on a hung disk may release its buffer during exit.
FreeList& free_list() {
  static auto* const list = new FreeList;
  return *list;
}

uint8_t* allocate(size_t size) {
  if (size >= kLargeBytes) return free_list().take(mapped_size(size));
  void* memory = std::aligned_alloc(kBlockBytes, round_up(std::max<size_t>(size, 1), kBlockBytes));
  if (memory == nullptr) throw std::bad_alloc();
  return static_cast<uint8_t*>(memory);
}

}  // namespace

uint64_t checksum(Bytes bytes, uint64_t seed) {
  return XXH3_64bits_withSeed(bytes.data(), bytes.size(), seed);
}

void limit_buffers(size_t bytes) { free_list().limit(bytes); }

void free_idle_buffers() {
  free_list().free_idle();
#ifdef __GLIBC__
  malloc_trim(0);
#endif
}

Buffer::Buffer(size_t size) : memory_(allocate(size), Release{size}) {}

void Buffer::fault_in() const {
  for (size_t at = 0; at < size(); at += kBlockBytes) data()[at] = 0;
}

void Buffer::Release::operator()(uint8_t* memory) const {
  if (size >= kLargeBytes) {
    free_list().give({memory, mapped_size(size)});
  } else {
    std::free(memory);
  }
}

}  // namespace mendfs
