#pragma once

#include <algorithm>
#include <vector>

#include "base/bytes.h"
#include "fs/shard/budget.h"

namespace mendfs {

// A long run of bytes that takes memory as it grows. Chunks of one size can be reused by stripes of
// any size. One thread may grow it while others use the bytes that it had.
class Chunks {
 public:
  static constexpr uint64_t kChunkBytes = 2 * kMiB;

  Chunks(Budget& budget, uint64_t capacity)
      : budget_(budget), capacity_(capacity), chunks_(divide_up(capacity, kChunkBytes)) {}

  [[nodiscard]] uint64_t capacity() const { return capacity_; }

  void grow_to(uint64_t bytes) {
    for (; made_ * kChunkBytes < bytes; ++made_) {
      const uint64_t size = std::min(kChunkBytes, capacity_ - made_ * kChunkBytes);
      chunks_.at(made_) = {Buffer(size), budget_.take(Budget::Use::writing, size)};
    }
  }

  // From that offset to the end of its chunk.
  [[nodiscard]] MutableBytes from(uint64_t offset) const {
    return chunks_[offset / kChunkBytes].memory.span().subspan(offset % kChunkBytes);
  }

  // Calls `visit` with the parts of that range, in order.
  template <typename Visit>
  void for_each_part(uint64_t offset, uint64_t length, const Visit& visit) const {
    for (const uint64_t end = offset + length; offset < end;) {
      const MutableBytes rest = from(offset);
      const MutableBytes part = rest.first(std::min<uint64_t>(rest.size(), end - offset));
      visit(part);
      offset += part.size();
    }
  }

  void read(uint64_t offset, MutableBytes into) const {
    uint8_t* next = into.data();
    for_each_part(offset, into.size(),
                  [&](Bytes part) { next = std::ranges::copy(part, next).out; });
  }

  void write(uint64_t offset, Bytes bytes) {
    grow_to(offset + bytes.size());
    for_each_part(offset, bytes.size(), [&](MutableBytes part) {
      std::ranges::copy(bytes.first(part.size()), part.data());
      bytes = bytes.subspan(part.size());
    });
  }

 private:
  struct Chunk {
    Buffer memory;
    Budget::Lease lease;
  };
  Budget& budget_;
  uint64_t capacity_;
  std::vector<Chunk> chunks_;
  size_t made_ = 0;
};

}  // namespace mendfs
