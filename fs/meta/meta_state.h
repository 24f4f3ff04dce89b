#pragma once

#include <cerrno>
#include <condition_variable>
#include <future>
#include <map>
#include <mutex>

#include "fs/meta/meta_store.h"
#include "fs/meta/recent_reads.h"
#include "fs/meta/replica.h"

// Private to the files that implement MetaStore.

namespace mendfs {

using Replicas = std::vector<std::shared_ptr<Replica>>;

// First come, first served, so that a clone and a stream of commits both make progress.
class FairMutex {
 public:
  void lock() {
    std::unique_lock guard(mutex_);
    const uint64_t ticket = issued_++;
    turn_.wait(guard, [&] { return serving_ == ticket; });
  }
  void unlock() {
    const std::lock_guard guard(mutex_);
    ++serving_;
    turn_.notify_all();
  }

 private:
  std::mutex mutex_;
  std::condition_variable turn_;
  uint64_t issued_ = 0;
  uint64_t serving_ = 0;
};

// The locks are listed in the order in which they are taken.
struct MetaStore::State {
  explicit State(Members& pool) : members(pool) {}

  Members& members;
  const std::shared_ptr<BlockCache> cache = make_block_cache();
  std::atomic<bool> started = false;
  std::atomic<uint32_t> wanted = 0;
  std::atomic<size_t> dirty_bytes = 0;
  std::atomic<size_t> frozen_bytes = 0;

  std::mutex maintain_mutex;
  uint64_t swept_generation = 0;

  // Held by whoever writes to a replica, or changes which there are.
  FairMutex commit_mutex;
  uint64_t attempted = 0;            // Above `acknowledged` after a commit that failed.
  std::shared_ptr<Replica> learner;  // Being cloned. It gets each batch, but no label names it.

  // The metadata lock. Changing `frozen` or `acknowledged` takes commit_mutex as well.
  std::mutex view_mutex;
  Changes dirty;
  Changes frozen;  // Being committed.
  uint64_t acknowledged = 0;
  std::shared_ptr<Replica> reader;
  // Both hold what `reader` had at commit `acknowledged`, as far as the batches do not hide it.
  std::vector<std::unique_ptr<Replica::Cursor>> idle_cursors;
  RecentReads recent;
  struct Undo {
    Changes::iterator change;
    bool inserted;
    std::optional<std::string> before;
  };
  std::vector<Undo> undo_log;
  std::vector<std::function<void()>> undo_actions;
  size_t undo_dirty_bytes = 0;

  // Never held during I/O. Changing `replicas` takes all three locks, so any one lets it be read.
  mutable std::mutex list_mutex;
  Replicas replicas;
  std::vector<ReplicaProblem> unopened;  // Found damaged when the pool was opened.
  std::vector<ReplicaProblem> problems;
  std::map<DiskId, int> failures;

  // view.cc, under view_mutex.
  void use_reader(std::shared_ptr<Replica> replica);
  void forget_reads();
  // Calls `attempt` on `reader` until it returns true, moving on to other replicas.
  template <typename Attempt>
  void read(const Attempt& attempt);
  void change(std::string_view key, std::optional<std::string> value);

  // meta_store.cc. The functions that change something need commit_mutex.
  [[nodiscard]] ReplicaOptions options_for(DiskId disk, ReplicaOptions::Mode mode) const;
  [[nodiscard]] Replicas sound_replicas() const;
  [[nodiscard]] bool labels_name(const Replicas& these) const;
  void report(DiskId id, const std::string& what);
  void install(Replicas next);
  void publish(Replicas next, uint64_t commit);
  Replicas attempt_commit();
  void write_frozen();
  void end_commit(bool durable);

  // recover.cc.
  struct Opened {
    DiskId disk{};
    std::shared_ptr<Replica> replica;  // Null if it is damaged.
    std::string damage;
    int code = EIO;
    CommitId mark;
  };
  // Skips the disks that are offline.
  [[nodiscard]] std::vector<Opened> open_all(const std::vector<DiskId>& disks,
                                             ReplicaOptions::Mode mode) const;
  void recover();
  void revive();
  [[nodiscard]] std::pair<CommitId, Changes> last_batch(const View& view) const;
  bool catch_up(Replica& replica, CommitId id, const Changes& changes) const;

  // maintain.cc.
  [[nodiscard]] std::vector<DiskId> candidates(const Replicas& present) const;
  bool may_clone_onto(DiskId id);
  std::optional<uint64_t> clone_onto(DiskId id);
  std::optional<uint64_t> copy_to_learner();
  void drop_unsound();
  void drop_surplus();
  void sweep();
};

std::vector<DiskId> disks_of(const Replicas& replicas);

// The memory that one entry of a batch takes, with its node in the map.
inline size_t size_of_change(std::string_view key, const std::optional<std::string>& value) {
  return 128 + key.size() + (value ? value->size() : 0);
}

// Runs `work` on all items side by side, or in turn if the disks run inline.
template <typename Items, typename Work>
void for_each_at_once(Items& items, const Members& members, const Work& work) {
  const auto policy =
      members.options().disk.run_inline ? std::launch::deferred : std::launch::async;
  std::vector<std::future<void>> running;
  running.reserve(items.size());
  for (auto& item : items) running.push_back(std::async(policy, [&] { work(item); }));
  for (std::future<void>& one : running) one.get();
}

}  // namespace mendfs
