#pragma once

#include <atomic>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/mutex.h"
#include "fs/tree/history/catalog.h"
#include "fs/tree/history/reaper.h"
#include "fs/tree/history/restorer.h"

namespace mendfs {

// In stored bytes, of which shared ones count once.
struct SnapshotSpace {
  std::map<uint32_t, uint64_t> unique;  // By number: what deleting only that snapshot would free.
  uint64_t held = 0;                    // What deleting all would free.
};

// Makes, deletes and restores the snapshots of a Tree, which owns this. Thread-safe. What a call
// changes is durable when it returns. An unknown name gives ENOENT.
class Snapshots {
 public:
  explicit Snapshots(Tree::State& tree);

  // Makes releases without snapshots refuse the pool. False if they did already.
  bool enable();
  // Enables them too. Throws EEXIST, EINVAL for a bad name, and ENOSPC.
  Snapshot create(const std::string& name, bool automatic = false);
  // Leaves the work to tidy(). Throws EBUSY while the snapshot is held.
  void remove(const std::string& name);
  // Takes a snapshot of the present, which it returns, and makes the live tree equal to the named
  // one, which may be a received one. Readers see either state whole, and writers wait. Once it has
  // begun, a failure leaves the tree read-only until tidy() or the next mount has finished it.
  Snapshot rollback(const std::string& name, const std::string& name_of_present);

  // In the order in which this pool got them.
  [[nodiscard]] std::vector<Snapshot> list() const;
  [[nodiscard]] Snapshot find(const std::string& name) const;
  // Whether the live tree differs from its newest snapshot in more than access times, or has none.
  [[nodiscard]] bool has_changed() const;
  // Whether the live tree has a snapshot, which may be a deleted one. Reads nothing.
  [[nodiscard]] bool keeps_versions() const { return keeps_versions_; }
  // Reads the index of every stripe in which snapshots hold bytes.
  [[nodiscard]] SnapshotSpace space() const;
  // One stored figure. Unlike space().held, it counts the bytes of copies once for each.
  [[nodiscard]] uint64_t held_bytes() const;
  // Whether the root has a real entry named .snapshots, which hides them.
  [[nodiscard]] bool are_hidden() const;

  // Keeps the snapshot from being deleted while the result lives.
  [[nodiscard]] std::shared_ptr<const Snapshot> hold(const std::string& name);

  // Starts to undo an unfinished receive: the head of that line goes back to its newest snapshot,
  // and a line without any goes away. tidy() does the work.
  void rewind(uint32_t line);
  // As Tree::write, and as one step of Tree::clone, for a file in the head of a line that is being
  // received. `from` is in that head too, or else in a snapshot.
  void write_to_head(InodeId id, uint64_t offset, Bytes data);
  uint64_t clone_to_head(InodeId from, FileRange range, InodeId to, uint64_t to_offset);
  // One step of what deletes, rewinds and broken-off rollbacks have left to do. It frees bytes, but
  // leaves committing to the caller. False, at no cost, if there is nothing.
  bool tidy();
  // The same without the pool's own line's rollback, so a writer who lacks room may call it.
  bool free_some();

 private:
  friend class Tree;
  // Finishes a rollback, and then the removals and truncations.
  void start_writing();
  [[nodiscard]] Snapshot of_present(const View& view, const std::string& name) const;
  void finish_rollback() REQUIRES(tidying_);
  bool take_step() REQUIRES(tidying_);
  void make_way();
  void look_at_line();

  Tree::State& tree_;
  std::atomic<bool> untidy_ = true;
  std::atomic<bool> keeps_versions_ = false;
  Mutex tidying_;
  std::optional<Reaper> reaping_ GUARDED_BY(tidying_);
  std::optional<Restorer> rewinding_ GUARDED_BY(tidying_);
  Mutex holds_mutex_;
  std::map<uint32_t, int> holds_ GUARDED_BY(holds_mutex_);
};

}  // namespace mendfs
