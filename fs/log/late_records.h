#pragma once

#include "fs/log/core.h"

namespace mendfs {

// What a commit says of the stripes that were closed, but not yet sealed, when it was cut. Writers
// go on meanwhile, so their records are made from the counts of that moment.
class LateRecords {
 public:
  explicit LateRecords(StoreCore& core) : core_(core) {}
  LateRecords(const LateRecords&) = delete;
  LateRecords& operator=(const LateRecords&) = delete;
  ~LateRecords();

  // After the ledger has been saved.
  void note_cut(Txn& txn);
  [[nodiscard]] const UnsealedList& stripes() const { return stripes_; }
  // The stripe records of those that are sealed by now, and tail records for the others.
  [[nodiscard]] Changes take();
  [[nodiscard]] bool names_new_shards() const { return new_shards_; }

 private:
  StoreCore& core_;
  UnsealedList stripes_;
  std::vector<uint64_t> live_bytes_;
  Ledger::Sums sums_;
  bool new_shards_ = false;
};

}  // namespace mendfs
