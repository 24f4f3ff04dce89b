#pragma once

#include <string>
#include <vector>

#include "fs/tree/records.h"

namespace mendfs {

// Compresses bytes run by run, with no lock held, and later appends the result to the log.
// The caller numbers the bytes as it likes, and keeps them alive.
class Packer {
 public:
  // The file's bytes in a run of this pool. Zero if its stripes are too small for runs.
  static uint32_t run_bytes(Store& store);

  Packer(Store& store, Compression how);
  // Until one fails to shrink, it also tries runs that look random.
  void hope() { hopeful_ = true; }
  [[nodiscard]] bool hopeful() const { return hopeful_; }

  // Whether add() would try to compress any of them.
  [[nodiscard]] bool would_try(uint64_t start, Bytes data) const;
  void add(uint64_t start, Bytes data);
  void add_plain(uint64_t start, Bytes data);
  // Keeps a run as it is.
  void add_run(uint64_t start, Bytes stored, const RunPart& run);
  void add_all(Packer other);

  [[nodiscard]] uint64_t stored_bytes() const { return stored_bytes_; }
  [[nodiscard]] bool has_runs() const { return has_runs_; }
  // The most that padding adds to the stored bytes.
  [[nodiscard]] uint64_t most_padding() const;

  // What becomes of a run that the open stripe has no room for: it is stored uncompressed, or dead
  // bytes fill the stripe. After add_run(), only the second will do.
  enum class Misfit { plain, pad };
  // Returns extents of no file, which are not retained, in the order in which the bytes were added.
  std::vector<Extent> append(const StripeLog::Room& room, Txn& txn, Misfit misfit) const;

 private:
  struct Item {
    uint64_t start = 0;
    Bytes plain;
    RunPart run;  // With a method, `stored` has the run.
    std::string stored;
  };
  [[nodiscard]] bool is_worth_trying(uint64_t start, Bytes run) const;

  Store& store_;
  Compression how_;
  uint32_t run_bytes_;
  bool hopeful_ = false;
  std::vector<Item> items_;
  uint64_t stored_bytes_ = 0;
  bool has_runs_ = false;
};

}  // namespace mendfs
