#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <string_view>

namespace mendfs {

using Bytes = std::span<const uint8_t>;
using MutableBytes = std::span<uint8_t>;

constexpr uint64_t kKiB = 1024;
constexpr uint64_t kMiB = 1024 * kKiB;
constexpr uint64_t kGiB = 1024 * kMiB;

// The unit of checksums, and the alignment that direct I/O needs.
constexpr uint64_t kBlockBytes = 4096;

constexpr uint64_t divide_up(uint64_t value, uint64_t unit) { return (value + unit - 1) / unit; }
constexpr uint64_t round_up(uint64_t value, uint64_t unit) { return divide_up(value, unit) * unit; }
constexpr uint64_t round_down(uint64_t value, uint64_t unit) { return value / unit * unit; }

inline Bytes as_bytes(std::string_view text) {
  return {reinterpret_cast<const uint8_t*>(text.data()), text.size()};
}
inline std::string_view as_text(Bytes bytes) {
  return {reinterpret_cast<const char*>(bytes.data()), bytes.size()};
}

// XXH3, 64 bits.
uint64_t checksum(Bytes bytes, uint64_t seed = 0);

// Block-aligned memory with unspecified contents. Large buffers are recycled through a bounded
// free list, since faulting in fresh pages costs more than encoding them.
class Buffer {
 public:
  Buffer() = default;
  explicit Buffer(size_t size);

  [[nodiscard]] uint8_t* data() const { return memory_.get(); }
  [[nodiscard]] size_t size() const { return memory_ ? memory_.get_deleter().size : 0; }
  [[nodiscard]] MutableBytes span() const { return {data(), size()}; }
  // Has the kernel supply fresh pages now, and not in the read that is to fill them.
  void fault_in() const;

 private:
  struct Release {
    size_t size;
    void operator()(uint8_t* memory) const;
  };
  std::unique_ptr<uint8_t, Release> memory_;
};

// Idle buffers are kept only while all large ones together fit this size.
void limit_buffers(size_t bytes);
// Frees those that have been idle since the last call, and what malloc has kept.
void free_idle_buffers();

}  // namespace mendfs
