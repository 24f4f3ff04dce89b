#pragma once

#include <vector>

#include "fs/tree/records.h"

// Appending a file's own bytes to the log again, as maintenance, in the order of the file.

namespace mendfs {

// Whether the extent is still there, and no copy of some of its bytes starts among them. Throws EIO
// if the reverse index lacks it.
bool is_sole_holder(const View& view, const Extent& extent);

class Rewrite {
 public:
  Rewrite(Store& store, Compression how) : store_(store), how_(how) {}

  // The next extent, as far as it lies between those offsets. Up to StripeLog::kMaxAppendBytes in
  // all.
  void add(const View& view, const Extent& extent, uint64_t from, uint64_t to);
  [[nodiscard]] uint64_t bytes() const { return bytes_; }

  // Takes no View. False if it did nothing, as when an extent has changed or been copied meanwhile.
  enum class When { always, if_it_shrinks };
  bool run(When when);

 private:
  struct Part {
    Extent extent;
    Extent moving;
    Pin pin;
  };
  Store& store_;
  Compression how_;
  std::vector<Part> parts_;
  uint64_t bytes_ = 0;
};

// Alone, such a write compresses badly or not at all.
constexpr size_t kShortWriteBytes = 2 * kKiB;

// Compresses a range, if it has no hole, is mostly plain or of short writes, is all in stripes that
// are still in memory, and the pool has room to spare.
void pack_fresh_bytes(Store& store, InodeId id, FileRange range, Compression how);

}  // namespace mendfs
