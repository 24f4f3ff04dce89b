#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "base/bytes.h"

// Compressing and decoding one run of a file's bytes.

namespace mendfs {

// The numbers are those of the format.
enum class Method : uint8_t { none = 0, lz4 = 1, zstd = 2 };

// No run decodes to more.
constexpr uint32_t kMaxRunBytes = 128 * kKiB;

struct alignas(2) Compression {
  Method method = Method::none;
  uint8_t level = 0;  // Of zstd. Zero for its default.

  // "off", "lz4", "zstd" or "zstd:LEVEL". Throws EINVAL.
  static Compression parse(std::string_view text);
  [[nodiscard]] std::string text() const;
  explicit operator bool() const { return method != Method::none; }
};

// Judges by a sample, in well under a microsecond. It misses random bytes that repeat.
bool looks_compressible(Bytes data);

// Returns the length of the run, or 0 if it does not fit.
size_t compress_run(Compression how, Bytes data, MutableBytes into);

// Throws EIO unless the run decodes to exactly as many bytes. Writes none beyond them.
void decode_run(Method method, Bytes run, MutableBytes into);

}  // namespace mendfs
