#pragma once

#include <array>
#include <memory>
#include <vector>

#include "base/mutex.h"
#include "fs/tree/records.h"

// Extents in compressed runs: reading them, and what the pool records about them all.

namespace mendfs {

// The pool's setting. It is off unless the labels have the feature.
std::string compression_key();
Compression load_compression(const View& view);

// From a change of the setting or of a file's flag until the next conversion begins.
void note_unconverted(Txn& txn);
void note_converted(Txn& txn);
bool is_unconverted(const View& view);

// Sums over the compressed extents, those of snapshots included.
struct RunTotals {
  uint64_t file_bytes = 0;
  uint64_t stored_bytes = 0;  // Of each extent's run, the share that it uses.
};
RunTotals totals_of(const Extent& extent);
RunTotals load_run_totals(const View& view);
void save_run_totals(Txn& txn, RunTotals totals);
void change_run_totals(Txn& txn, RunTotals less, RunTotals more);

// The latest runs of which only a part was read, since the next read often wants the rest. A
// stripe's bytes never change, so neither do these. Thread-safe.
class RunCache {
 public:
  using Decoded = std::shared_ptr<const std::vector<uint8_t>>;
  [[nodiscard]] Decoded find(const Extent& extent);
  void add(const Extent& extent, Decoded bytes);

 private:
  struct Slot {
    StripeId stripe{};
    uint32_t offset = 0;
    Decoded bytes;
  };
  Mutex mutex_;
  std::array<Slot, 64> slots_ GUARDED_BY(mutex_);
  size_t next_ GUARDED_BY(mutex_) = 0;
};

// The file's bytes that an extent holds, compressed or not. Throws EIO.
void read_extent(Store& store, const Pin& pin, const Extent& extent, MutableBytes into,
                 Access access, RunCache* cache = nullptr);

}  // namespace mendfs
