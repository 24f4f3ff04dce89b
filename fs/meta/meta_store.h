#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "fs/disk/members.h"
#include "fs/meta/cold_read.h"
#include "fs/meta/commit_record.h"
#include "fs/meta/key_range.h"

namespace mendfs {

class MetaStore;

// Whether a View may give up, with all its changes undone, when a read has to wait for a disk.
enum class Restart { never, if_cold };

// Ordered records, to be read.
class RecordView {
 public:
  [[nodiscard]] virtual std::optional<std::string> get(std::string_view key) const = 0;

  // Visits the keys that start with `prefix` and are not below `from`, ascending, until the visitor
  // returns false. The visitor may read, but not write.
  using Visitor = std::function<bool(std::string_view key, std::string_view value)>;
  virtual void scan(std::string_view prefix, std::string_view from, const Visitor& visit) const = 0;

  virtual ~RecordView() = default;
};

// A consistent view of the metadata, uncommitted changes included. It holds the pool's one metadata
// lock, so keep it short, do no shard I/O under it, and never hold two in one thread.
// A read moves to another replica when one fails, and throws EIO when none is left.
class View : public RecordView {
 public:
  explicit View(MetaStore& store, Restart restart = Restart::never);
  View(const View&) = delete;
  View& operator=(const View&) = delete;
  ~View() override;

  [[nodiscard]] std::optional<std::string> get(std::string_view key) const final;
  void scan(std::string_view prefix, std::string_view from, const Visitor& visit) const final;
  [[nodiscard]] MetaStore& store() const { return store_; }

  // Call before a step that a rollback would not undo.
  void never_restart() { restart_ = Restart::never; }

 protected:
  MetaStore& store_;
  bool changing_ = false;

 private:
  // Returns what `read` does with the last commit.
  template <typename Read>
  auto from_replicas(const Read& read) const;
  Restart restart_;
};

// Changes that reach a commit together. They are undone if an exception destroys the Txn.
class Txn : public View {
 public:
  // Throws EROFS on a pool that is not writable, unless MetaStore::salvage() is running.
  explicit Txn(MetaStore& store, Restart restart = Restart::never);
  ~Txn() override;

  void put(std::string_view key, std::string value);
  void erase(std::string_view key);
  // Runs `undo`, under the lock and latest first, if the changes are undone. For caches.
  void on_rollback(std::function<void()> undo);

  // Set while it puts right what was damaged, which is no change that snapshots should be kept
  // from.
  bool mending = false;

 private:
  int exceptions_;
};

// Runs `work`, which passes its argument to one View or Txn. While that waits for a disk, others
// get the metadata lock, and then `work` starts again. So it must have no effect until its last
// read, but for what a rollback undoes.
template <typename Work>
auto restartable(const Work& work) {
  constexpr int kMostRestarts = 200;  // The cache may be too small for all that it needs.
  for (int restarts = 0;; ++restarts) {
    try {
      return work(restarts < kMostRestarts ? Restart::if_cold : Restart::never);
    } catch (const ColdRead&) {
      continue;
    }
  }
}

template <typename Work>
auto with_view(MetaStore& store, const Work& work) {
  return restartable([&](Restart restart) { return work(View(store, restart)); });
}

template <typename Work>
auto with_txn(MetaStore& store, const Work& work) {
  return restartable([&](Restart restart) {
    Txn txn(store, restart);
    return work(txn);
  });
}

struct ReplicaProblem {
  DiskId disk{};
  std::string what;
  bool operator==(const ReplicaProblem&) const = default;
};

// What is missing from the best state that the members hold.
struct MetaLoss {
  std::string cause;   // For the operator. Empty if nothing is.
  bool older = false;  // Later commits were acknowledged, or may have been.
  int64_t time = 0;    // Of that state, in Unix seconds. Zero if it is not known.
  KeyRanges gaps;      // The ranges of it that nothing holds.

  explicit operator bool() const { return older || !gaps.empty(); }
};

// The gaps while they are being mended. A View shows in them what the newest older copy has.
struct Gaps {
  const KeyRanges& ranges;
  // The true state of a key, which a lookup may find even in a gap. False if it does not.
  std::function<bool(std::string_view key, std::optional<std::string>& value)> get_certain;
  // What the older copy has, also outside of the gaps.
  std::function<std::optional<std::string>(std::string_view key)> older;
};

// Estimates of the room that the committed metadata takes on one disk.
struct MetaFootprint {
  uint64_t checkpoint_bytes = 0;  // Tail records aside, as in the next.
  uint64_t unsaved_bytes = 0;     // At most what the next checkpoint adds.
  uint64_t replica_bytes = 0;
  bool much_erased = false;  // Since the last shrink().
};

// An ordered key-value store, replicated on several disks. Changes gather in memory, and each
// commit writes them to every replica as one numbered batch. Every active member also holds a
// checkpoint of it. Thread-safe.
class MetaStore {
 public:
  static std::unique_ptr<MetaStore> create(Members& members, int replicas);
  // Recovers the last commit that anything on the members holds. If that may be older than the last
  // that was acknowledged, throws EIO unless `accept_older`. Writes to no member until
  // start_writing(), so a caller can still refuse the pool.
  static std::unique_ptr<MetaStore> open(Members& members, bool accept_older = false);

  // For a store that has not started writing.

  [[nodiscard]] const MetaLoss& loss() const;
  // Reads all records, to find the gaps. open() does so only if no replica is sound.
  void look_for_gaps();
  // Another layer has seen that later commits were made.
  void note_older(const std::string& evidence);
  // Gives up what is lost. `mend` may use Txns. All that stays in memory unless writing starts,
  // which then makes it the pool in one step.
  void salvage(const std::function<void(const Gaps&)>& mend);

  // Makes the recovered commit the pool's state on every current replica, or on a new one if none
  // is sound. Needs writable members, and after a loss salvage().
  void start_writing();
  // Ends the writing, with a checkpoint that says that no commit follows.
  void close();
  [[nodiscard]] bool writable() const;
  [[nodiscard]] Members& members() const;
  // Drops uncommitted changes.
  ~MetaStore();

  // Runs `prepare` in a Txn, and under that same lock cuts the batch. Then makes it durable on
  // every replica without the lock. A replica that fails is dropped from the labels before this
  // returns. If no replica took the batch it throws, and the changes stay for the next commit.
  // `complete` runs in between, without the lock, and returns records to add to the batch. Changes
  // made since the cut hide those, as they hide the rest of it.
  void commit(const std::function<void(Txn&)>& prepare = {},
              const std::function<Changes()>& complete = {});
  // Changes with each commit.
  [[nodiscard]] uint64_t last_commit() const;
  // The memory that uncommitted changes take.
  [[nodiscard]] size_t dirty_bytes() const;

  // Takes no lock.
  [[nodiscard]] MetaFootprint footprint() const;
  // Brings the checkpoint up to date. Then rewrites it and the replicas without their dead records,
  // unless that was slow a short while ago. Logs what goes wrong.
  void shrink();

  // Tells every member of the last commit, because it names new shards. See witness.h.
  void announce_commit();
  // The members that knew of fewer commits than others when the store was opened.
  [[nodiscard]] std::vector<DiskId> lagging_members() const;

  // Whether the last writer kept checkpoints and ended in order. If not, that list may be short.
  [[nodiscard]] bool was_closed() const;

  // Checkpoints.

  // Brings the checkpoint up to the last commit. Returns once it is durable on every active member
  // that can take it, and throws if none can.
  void checkpoint();
  // Whether that would now take no more than a few small writes.
  [[nodiscard]] bool checkpoint_is_quick() const;
  // Whether tend_checkpoint() has work, for the time, the amount of changes or a new member.
  [[nodiscard]] bool checkpoint_due() const;
  // Also merges the checkpoint's runs, which may take long. Logs what goes wrong. With every
  // replica on an SSD, it writes only what is due, and may leave hard disks out.
  void tend_checkpoint();
  struct CheckpointState {
    int64_t time = 0;  // In Unix seconds. Zero if there is none.
    std::vector<DiskId> holders;
    // Spent on checkpoints since the store was opened, with and without the waits.
    double seconds = 0;
    double processor_seconds = 0;
  };
  [[nodiscard]] CheckpointState checkpoint_state() const;

  // SSDs.

  // Whether every replica is on one, so that a commit asks no hard disk.
  [[nodiscard]] bool is_on_ssds() const;
  // The same, and some hard disk may be asleep. Work that can wait should then leave them alone.
  [[nodiscard]] bool disks_rest() const;
  // They have been asked for something that their pace does not show.
  void note_disks_awake();
  // For when the SSDs have refused a commit: gives replicas to whichever members can take them.
  void leave_ssds();
  // Those that get no replica for a while, since they have kept failing.
  [[nodiscard]] std::vector<DiskId> shunned_ssds() const;
  void forgive_ssds();
  // The changes that only SSDs hold.
  struct Exposure {
    int64_t since = 0;  // The time of the hard disks' checkpoint. Zero if they have none.
    std::optional<uint64_t> bytes;  // Written to files since then, unless by an earlier writer.
  };
  [[nodiscard]] std::optional<Exposure> exposure() const;
  // Whether every replica is on an SSD, and no hard disk took the last checkpoint offered to it.
  [[nodiscard]] bool disks_refuse_checkpoints() const;
  // This Txn writes so many bytes to files.
  void count_written(const Txn& txn, uint64_t bytes);

  // Replicas.

  // The current replicas that are online, and in which nothing has failed.
  [[nodiscard]] std::vector<DiskId> replicas() const;
  // True if a read has found records that nothing holds, since the disks last changed.
  [[nodiscard]] bool has_gaps() const;
  // Opens the replicas again if none is sound, since their disks may be back. Also when read-only.
  void revive();
  // Clones and drops replicas until there are `wanted` on active online disks, or as near as those
  // disks allow. Moves them off leaving and slow disks without a drop in their number. Returns the
  // bytes copied. Cheap when there is nothing to do. Each SSD gets one besides, and once `wanted`
  // SSDs have one, the other disks keep none.
  uint64_t maintain(int wanted);
  // Reads every replica and every copy of the checkpoint in full from its disk, and compares the
  // replicas. With `repair`, mends the checkpoint, leaves the bad replicas for maintain() to
  // replace, and also returns, once, what was wrong when the store was opened.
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
