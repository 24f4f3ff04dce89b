#pragma once

#include <optional>
#include <string>

#include "fs/tree/history/catalog.h"

namespace mendfs {

// Clears away a deleted snapshot. What it kept goes to the snapshot before it, if that sees it too.
// Nothing else may clear away snapshots or restore a head while a step runs.
class Reaper {
 public:
  // Empty if no snapshot is deleted.
  static std::optional<Reaper> find_work(Store& store);
  // False once the snapshot is gone.
  bool step();

 private:
  Reaper(Store& store, Snapshot victim, std::optional<Snapshot> heir);
  void pass_on_version(Txn& txn, const std::string& key) const;
  void pass_on_extent(Txn& txn, const std::string& key) const;
  void finish(Txn& txn) const;

  Store* store_;
  Snapshot victim_;
  std::optional<Snapshot> heir_;
  std::string from_;  // In the index of changes. Empty for its start.
};

}  // namespace mendfs
