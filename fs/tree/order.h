#pragma once

#include <deque>
#include <map>
#include <optional>
#include <vector>

#include "base/mutex.h"
#include "fs/tree/records.h"

// Finding the files that were written in random order, and putting their bytes in the order of the
// file. What maintenance.h says of locks and commits holds here too.

namespace mendfs {

// Lists a file as unordered once scattered writes have added up to half of it. So ordering costs at
// most two bytes for each that a user wrote, and a few writes to a large file cost nothing.
// Thread-safe.
class ScatterWatch {
 public:
  void start(Store& store);
  // `file` is as it was before the write.
  void note_write(Txn& txn, const Inode& file, FileRange range);

 private:
  struct Tally {
    uint64_t bytes = 0;
    uint64_t jumps = 0;
    uint64_t next = 0;  // Where the last write ended.
  };
  Mutex mutex_;
  uint64_t run_bytes_ GUARDED_BY(mutex_) = 0;
  std::map<InodeId, Tally> tallies_ GUARDED_BY(mutex_);
};

// The listed files, each with a number that changes when it is written to.
std::map<InodeId, uint64_t> unordered_files(Store& store);
std::optional<uint64_t> writes_to_unordered(Store& store, InodeId id);
void unlist_unordered(Store& store, InodeId id);

// Whether the file has so many holes that it is still being filled, or would gain nothing.
bool is_patchy(Store& store, const Inode& file);

// One pass over a file, which appends its rows of short extents to the log as maintenance. Bytes
// that are shared stay where they are, and so does the inode.
class Ordering {
 public:
  Ordering(Store& store, InodeId id, uint64_t from);

  // Returns the bytes appended. Throws EIO at bytes that are lost, and ENOSPC.
  uint64_t step();
  [[nodiscard]] bool done() const { return surveyed_all_ && queue_.empty(); }
  // The offset in the file at which another pass would go on.
  [[nodiscard]] uint64_t position() const;

 private:
  void survey();
  bool is_shared(const Extent& extent);
  // Nothing if an extent is no longer as it was surveyed.
  std::optional<uint64_t> move_batch();
  void survey_again();

  Store& store_;
  InodeId id_;
  uint64_t run_bytes_;
  uint64_t surveyed_;
  bool surveyed_all_ = false;
  size_t row_length_ = 0;     // Of the short extents that end at `surveyed_`.
  std::vector<Extent> row_;   // Those, until they are enough to join the queue.
  std::deque<Extent> queue_;  // To be moved.
  uint64_t queued_bytes_ = 0;
  std::map<StripeId, std::vector<Location>> shared_;  // Ascending, and apart from each other.
};

}  // namespace mendfs
