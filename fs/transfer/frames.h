#pragma once

#include <cstdint>
#include <functional>
#include <string_view>

#include "base/bytes.h"

// The checksummed pieces in which a stream travels, as docs/format/stream.md gives them.

namespace mendfs {

constexpr size_t kMostFrameBytes = 2 * kMiB;

// Takes all the bytes, or throws.
using StreamSink = std::function<void(Bytes)>;
// Gives at least one byte, or none at the end.
using StreamSource = std::function<size_t(MutableBytes)>;

class FrameWriter {
 public:
  // Writes the stream's signature.
  explicit FrameWriter(StreamSink sink);

  // The next bytes of the frame, for the caller to fill.
  MutableBytes extend(size_t bytes);
  void add(std::string_view bytes);
  [[nodiscard]] size_t filled() const { return filled_; }
  void end_frame();
  [[nodiscard]] uint64_t bytes_written() const { return written_; }

 private:
  StreamSink sink_;
  Buffer buffer_;
  size_t filled_ = 0;
  uint64_t chain_ = 0;
  uint64_t written_ = 0;
};

// Throws EBADMSG for input that is cut or damaged.
class FrameReader {
 public:
  explicit FrameReader(StreamSource source);

  // Reads a signature. False if the input has ended instead.
  bool start_stream();
  // It lasts until the next call.
  std::string_view next_frame();
  [[nodiscard]] uint64_t bytes_read() const { return read_; }

 private:
  std::string_view read_up_to(size_t bytes);
  std::string_view read_exactly(size_t bytes);

  StreamSource source_;
  Buffer buffer_;
  uint64_t chain_ = 0;
  uint64_t read_ = 0;
};

}  // namespace mendfs
