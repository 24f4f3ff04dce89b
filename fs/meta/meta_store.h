#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "fs/disk/members.h"

namespace mendfs {

class MetaStore;

// A consistent view of the metadata, uncommitted changes included. It holds the pool's one metadata
// lock, so keep it short, do no shard I/O under it, and never hold two in one thread.
// A read moves to another replica when one fails, and throws EIO when none is left.
class View {
 public:
  explicit View(MetaStore& store);
  View(const View&) = delete;
  View& operator=(const View&) = delete;
  ~View();

  [[nodiscard]] std::optional<std::string> get(std::string_view key) const;

  // Visits the keys that start with `prefix` and are not below `from`, ascending, until the visitor
  // returns false. The visitor may read, but not write.
  using Visitor = std::function<bool(std::string_view key, std::string_view value)>;
  void scan(std::string_view prefix, std::string_view from, const Visitor& visit) const;

 protected:
  MetaStore& store_;
};

// Changes that reach a commit together. They are undone if an exception destroys the Txn.
class Txn : public View {
 public:
  // Throws EROFS on a pool that is not writable.
  explicit Txn(MetaStore& store);
  ~Txn();

  void put(std::string_view key, std::string value);
  void erase(std::string_view key);
  // Runs `undo`, under the lock and latest first, if the changes are undone. For caches.
  void on_rollback(std::function<void()> undo);

 private:
  int exceptions_;
};

struct ReplicaProblem {
  DiskId disk{};
  std::string what;
};

// An ordered key-value store, replicated on several disks. Changes gather in memory, and each
// commit writes them to every replica as one numbered batch. Thread-safe.
class MetaStore {
 public:
  static std::unique_ptr<MetaStore> create(Members& members, int replicas);
  // Recovers one commit, no older than the last that was acknowledged. Writes to no member until
  // start_writing(), so a caller can still refuse the pool.
  static std::unique_ptr<MetaStore> open(Members& members);
  // Makes the recovered commit the pool's state on every current replica. Needs writable members.
  void start_writing();
  [[nodiscard]] bool writable() const;
  // Drops uncommitted changes.
  ~MetaStore();

  // Runs `prepare` in a Txn, and under that same lock cuts the batch. Then makes it durable on
  // every replica without the lock. A replica that fails is dropped from the labels before this
  // returns. If no replica took the batch it throws, and the changes stay for the next commit.
  void commit(const std::function<void(Txn&)>& prepare = {});
  // The memory that uncommitted changes take.
  [[nodiscard]] size_t dirty_bytes() const;

  // The current replicas that are online and sound.
  [[nodiscard]] std::vector<DiskId> replicas() const;
  // Opens the replicas again if none is sound, since their disks may be back. Also when read-only.
  void revive();
  // Clones and drops replicas until there are `wanted` on active online disks, or as near as those
  // disks allow. Moves them off leaving disks without a drop in their number. Returns the bytes
  // copied. Cheap when there is nothing to do.
  uint64_t maintain(int wanted);
  // Reads every replica in full from its disk, and compares them. With `repair`, drops the bad ones
  // for maintain() to replace, and also returns, once, those that start_writing() dropped.
  std::vector<ReplicaProblem> verify(bool repair);
  // The replicas that were dropped for errors or damage since the last call.
  std::vector<ReplicaProblem> take_problems();

 private:
  friend class View;
  friend class Txn;
  struct State;
  explicit MetaStore(std::unique_ptr<State> state);
  std::unique_ptr<State> state_;
};

}  // namespace mendfs
