#pragma once

#include <deque>
#include <vector>

#include "fs/tree/packer.h"

namespace mendfs {

// The live bytes that one step of a relocation takes out of a stripe. Each is moved once, however
// many extents hold it. On the way, plain bytes are compressed if the pool says so, and a run that
// is partly dead loses that part.
class LiveBatch {
 public:
  // Gathers what starts at `from` or later, as far as `to`. Unless the stripe awaits conversion and
  // the pool has room, the bytes take no more of it afterwards than before.
  LiveBatch(Store& store, StripeId stripe, uint32_t from, uint32_t to, bool converting);

  [[nodiscard]] bool empty() const { return sources_.empty(); }
  // The offsets in the stripe between which it lies.
  [[nodiscard]] uint32_t start() const { return sources_.front().at.offset; }
  [[nodiscard]] uint32_t end() const;

  // Reads and compresses, with no lock held. The result refers to this LiveBatch.
  Packer pack();
  // The number that the result gives to the first byte of that extent.
  static uint64_t address_of(const Extent& extent);

 private:
  struct Source {
    Location at;
    RunPart run;
    std::vector<FileRange> live;  // Of a run, in what it decodes to.
    bool exempt = false;          // A file that holds it is not to be compressed.
  };
  void gather(const View& view, uint32_t from, uint32_t to, uint64_t room);
  void repack(Packer& packer, Source& source, Bytes stored);

  Store& store_;
  StripeId stripe_;
  uint32_t run_bytes_;
  Compression how_;
  bool outdated_ = false;  // The stripe awaits conversion.
  bool may_grow_ = false;
  Pin pin_;
  std::vector<Source> sources_;
  Buffer stored_;
  std::deque<std::vector<uint8_t>> decoded_;
};

}  // namespace mendfs
