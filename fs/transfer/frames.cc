#include "fs/transfer/frames.h"

#include <algorithm>
#include <string>
#include <utility>

#include "base/error.h"
#include "base/wire.h"

namespace mendfs {
namespace {

constexpr std::string_view kSignature = "mendfs stream\n";
constexpr uint16_t kStreamVersion = 1;
constexpr size_t kLengthBytes = sizeof(uint32_t);
constexpr size_t kChecksumBytes = sizeof(uint64_t);

void copy_text(std::string_view text, MutableBytes into) {
  std::ranges::copy(as_bytes(text), into.begin());
}

}  // namespace

FrameWriter::FrameWriter(StreamSink sink)
    : sink_(std::move(sink)), buffer_(kLengthBytes + kMostFrameBytes + kChecksumBytes) {
  const std::string start = Encoder().bytes(kSignature).u16(kStreamVersion).take();
  sink_(as_bytes(start));
  written_ = start.size();
}

MutableBytes FrameWriter::extend(size_t bytes) {
  require(bytes <= kMostFrameBytes - filled_);
  return buffer_.span().subspan(kLengthBytes + std::exchange(filled_, filled_ + bytes), bytes);
}

void FrameWriter::add(std::string_view bytes) { copy_text(bytes, extend(bytes.size())); }

void FrameWriter::end_frame() {
  if (filled_ == 0) return;
  const MutableBytes frame = buffer_.span().first(kLengthBytes + filled_ + kChecksumBytes);
  chain_ = checksum(frame.subspan(kLengthBytes, filled_), chain_);
  copy_text(Encoder().u32(static_cast<uint32_t>(filled_)).take(), frame);
  copy_text(Encoder().u64(chain_).take(), frame.last(kChecksumBytes));
  filled_ = 0;
  sink_(frame);
  written_ += frame.size();
}

FrameReader::FrameReader(StreamSource source)
    : source_(std::move(source)), buffer_(kMostFrameBytes + kChecksumBytes) {}

std::string_view FrameReader::read_up_to(size_t bytes) {
  size_t filled = 0;
  while (filled < bytes) {
    const size_t got = source_(buffer_.span().subspan(filled, bytes - filled));
    if (got == 0) break;
    filled += got;
  }
  read_ += filled;
  return as_text(buffer_.span().first(filled));
}

std::string_view FrameReader::read_exactly(size_t bytes) {
  const std::string_view got = read_up_to(bytes);
  if (got.size() < bytes) fail(EBADMSG, "the stream is cut short after {} bytes", read_);
  return got;
}

bool FrameReader::start_stream() {
  const std::string_view signature = read_up_to(kSignature.size());
  if (signature.empty()) return false;
  if (!kSignature.starts_with(signature)) {
    fail(EBADMSG, "the input is no stream of 'mendfs send', from byte {} on",
         read_ - signature.size());
  }
  const uint16_t version = Decoder(read_exactly(sizeof version), "stream").u16();
  if (version != kStreamVersion) {
    fail(EBADMSG, "the stream has version {}, and this mendfs reads version {}", version,
         kStreamVersion);
  }
  chain_ = 0;
  return true;
}

std::string_view FrameReader::next_frame() {
  const uint64_t start = read_;
  const uint32_t length = Decoder(read_exactly(kLengthBytes), "frame").u32();
  if (length == 0 || length > kMostFrameBytes) {
    fail(EBADMSG, "the stream is damaged: the frame at byte {} has an impossible length", start);
  }
  Decoder in(read_exactly(length + kChecksumBytes), "frame");
  const std::string_view body = in.bytes(length);
  chain_ = checksum(as_bytes(body), chain_);
  if (in.u64() != chain_) {
    fail(EBADMSG, "the stream is damaged: the frame at byte {} fails its checksum", start);
  }
  return body;
}

}  // namespace mendfs
