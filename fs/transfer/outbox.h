#pragma once

#include <cstdint>
#include <deque>
#include <string>
#include <vector>

#include "fs/transfer/frames.h"
#include "fs/transfer/stream.h"

namespace mendfs {

// Packs a sender's records into frames. It holds them back while the disks fetch their bytes, so
// that reading runs ahead from one file into the next.
class Outbox {
 public:
  // Writes the header. `snapshot` is the number under which the Tree shows the files.
  Outbox(const Tree& tree, uint32_t snapshot, const StreamHeader& header, StreamSink sink,
         TransferWatch watch, size_t frame_bytes);

  // Any but op::Data.
  void add(const Operation& operation);
  void add_data(const Extent& extent);
  // Ends the stream, and returns its length.
  uint64_t finish();
  // Tells the watch, for a sender that is busy without records.
  void report() const { watch_(done_bytes_, total_bytes_); }

 private:
  struct Waiting {
    std::string encoded;  // Empty for file data.
    InodeId file{};
    FileRange range;  // Of the data, or of a copy.
  };

  void want(const Location& location);
  void prefetch();
  void keep_in_bounds();
  void write_first();
  void read_data(const Waiting& data, MutableBytes into) const;

  const Tree& tree_;
  const uint32_t snapshot_;
  const TransferWatch watch_;
  const size_t frame_bytes_;
  const uint64_t total_bytes_;
  FrameWriter frames_;
  std::deque<Waiting> waiting_;
  std::vector<Location> wanted_;  // Not yet asked of the disks.
  uint64_t window_ = 0;
  uint64_t waiting_data_ = 0;
  uint64_t waiting_memory_ = 0;
  uint64_t done_bytes_ = 0;
};

}  // namespace mendfs
