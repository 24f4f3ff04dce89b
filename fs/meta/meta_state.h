#pragma once

#include <cerrno>
#include <future>
#include <map>
#include <set>

#include "base/mutex.h"
#include "base/stopwatch.h"
#include "fs/meta/checkpoint_files.h"
#include "fs/meta/fallback.h"
#include "fs/meta/meta_store.h"
#include "fs/meta/recent_reads.h"
#include "fs/meta/wakefulness.h"
#include "fs/meta/witness.h"

// Private to the files that implement MetaStore.

namespace mendfs {

class Remains;
using Replicas = std::vector<std::shared_ptr<Replica>>;

// First come, first served, so that a clone and a stream of commits both make progress.
class CAPABILITY FairMutex {
 public:
  void lock() ACQUIRE() {
    const MutexLock guard(mutex_);
    const uint64_t ticket = issued_++;
    while (serving_ != ticket) turn_.wait(mutex_);
  }
  void unlock() RELEASE() {
    const MutexLock guard(mutex_);
    ++serving_;
    turn_.notify_all();
  }

 private:
  Mutex mutex_;
  Condition turn_;
  uint64_t issued_ GUARDED_BY(mutex_) = 0;
  uint64_t serving_ GUARDED_BY(mutex_) = 0;
};

struct MetaStore::State {
  using Instant = std::chrono::steady_clock::time_point;
  explicit State(Members& pool) : members(pool), witnesses(pool), wakefulness(pool) {}

  Members& members;
  Witnesses witnesses;
  Wakefulness wakefulness;
  const std::shared_ptr<BlockCache> cache = make_block_cache(members.options().memory);
  std::atomic<bool> started = false;
  std::atomic<uint32_t> wanted = 0;
  std::atomic<size_t> dirty_bytes = 0;
  std::atomic<size_t> frozen_bytes = 0;
  std::atomic<uint64_t> announced = 0;  // The last commit that named new shards.
  std::atomic<uint64_t> written = 0;    // To files, since the store was opened.
  Stopwatch::Total checkpoint_cost;
  struct Weights {
    std::atomic<uint64_t> checkpoint_bytes = 0;
    std::atomic<uint64_t> checkpoint_records = 0;
    std::atomic<uint64_t> replica_bytes = 0;
    std::atomic<uint64_t> erasures = 0;  // Since the last shrink().
  };
  Weights weights;
  std::atomic<uint64_t> gaps_generation = 0;  // The members' generation when a read last met a gap.

  // Set before other threads can see the store.
  MetaLoss loss;
  bool was_closed = false;  // The checkpoint says that the last writer ended in order.
  bool scanned = false;
  enum class Salvage { none, running, done };
  std::atomic<Salvage> salvage = Salvage::none;
  std::vector<DiskId> lagging;
  std::map<uint64_t, Sources, std::greater<>> older_copies;  // By their commit.
  uint64_t highest_seen = 0;  // Of the commits that anything on the members names.

  Mutex maintain_mutex;
  uint64_t swept_generation GUARDED_BY(maintain_mutex) = 0;
  // A replica that the labels name was read whole in this maintain().
  bool proven GUARDED_BY(maintain_mutex) = false;

  // Held by whoever writes a checkpoint.
  Mutex checkpoint_mutex;
  // The newest. It may be of any earlier state.
  std::shared_ptr<Checkpoint> checkpoint GUARDED_BY(checkpoint_mutex);
  uint64_t revision GUARDED_BY(checkpoint_mutex) = 0;  // The highest in any head.
  // It is damaged, so that the next must not build on it.
  bool rewrite_checkpoint GUARDED_BY(checkpoint_mutex) = false;
  std::string checkpoint_complaint GUARDED_BY(checkpoint_mutex);
  uint64_t shrunk_commit GUARDED_BY(checkpoint_mutex) = 0;
  Instant next_shrinking GUARDED_BY(checkpoint_mutex);
  uint64_t written_at_checkpoint GUARDED_BY(checkpoint_mutex) = 0;

  // Held by whoever writes to a replica, or changes which there are.
  FairMutex commit_mutex;
  // Above `acknowledged` after a commit that failed.
  uint64_t attempted GUARDED_BY(commit_mutex) = 0;
  uint64_t number_floor GUARDED_BY(commit_mutex) = 0;  // This writer's commits are above it.
  uint64_t written_at_cut GUARDED_BY(commit_mutex) = 0;
  uint64_t written_at_commit GUARDED_BY(commit_mutex) = 0;
  // Being cloned. It gets each batch, but no label names it.
  std::shared_ptr<Replica> learner GUARDED_BY(commit_mutex);

  // The metadata lock. Changing `frozen`, `acknowledged` or `fallback` takes commit_mutex as well.
  Mutex view_mutex;
  Changes dirty GUARDED_BY(view_mutex);
  Changes frozen GUARDED_BY(view_mutex);  // Being committed.
  std::atomic<uint64_t> acknowledged = 0;
  const std::shared_ptr<Fallback> fallback = std::make_shared<Fallback>();
  // These three hold commit `acknowledged`, as far as the batches do not hide it.
  std::shared_ptr<RecordSource> reader GUARDED_BY(view_mutex);
  const ReplicaFiles* reader_files GUARDED_BY(view_mutex) = nullptr;  // Of its first source.
  std::vector<std::unique_ptr<RecordCursor>> idle_cursors GUARDED_BY(view_mutex);
  RecentReads recent GUARDED_BY(view_mutex);
  struct Undo {
    Changes::iterator change;
    bool inserted;
    std::optional<std::string> before;
  };
  std::vector<Undo> undo_log GUARDED_BY(view_mutex);
  std::vector<std::function<void()>> undo_actions GUARDED_BY(view_mutex);
  size_t undo_dirty_bytes GUARDED_BY(view_mutex) = 0;

  // Never held during I/O. Changing `replicas` takes commit_mutex and view_mutex as well.
  mutable Mutex list_mutex;
  Replicas replicas GUARDED_BY(list_mutex);
  // Replicas that were unusable when the pool was opened.
  std::vector<ReplicaProblem> unopened GUARDED_BY(list_mutex);
  // Lesser damage that was found then.
  std::vector<ReplicaProblem> blemishes GUARDED_BY(list_mutex);
  std::vector<ReplicaProblem> problems GUARDED_BY(list_mutex);
  std::map<DiskId, int> failures GUARDED_BY(list_mutex);
  struct Schedule {
    CheckpointState state;
    uint64_t commit = 0;
    bool unfinished = true;   // It cannot take changes yet, or its runs should be merged.
    uint64_t generation = 0;  // Of the members, at the last attempt.
    Instant last;             // Of the last success.
    Instant retry;            // After a failure.
  };
  Schedule schedule GUARDED_BY(list_mutex);
  // How far the hard disks are behind the SSDs.
  struct Lag {
    // Of the newest checkpoint that any of them has.
    uint64_t commit = 0;
    int64_t time = 0;
    std::optional<uint64_t> written;
    // Of the last that all were offered, and when a later commit was first seen.
    uint64_t common_commit = 0;
    std::optional<Instant> since;
    bool refused = false;  // None of them took the last.
  };
  Lag lag GUARDED_BY(list_mutex);
  std::map<DiskId, Instant> shunned_until GUARDED_BY(list_mutex);

  // The hard disks that a checkpoint goes to, beside the SSDs.
  struct Reach {
    bool all = true;
    Disks some;
  };

  [[nodiscard]] const TimeSource& time() const { return *members.options().time; }

  // view.cc.
  // The metadata lock crosses scopes: a View holds it for as long as it lives.
  void locked_by(const View& /*view*/) const ASSUME_HELD(view_mutex) {}
  void open_reader() REQUIRES(view_mutex);
  void roll_back() REQUIRES(view_mutex);
  [[nodiscard]] Replicas readable(bool exactly) const;
  void forget_reads() REQUIRES(view_mutex);
  void change(std::string_view key, std::optional<std::string> value) REQUIRES(view_mutex);
  // Needs view_mutex or commit_mutex.
  [[nodiscard]] std::shared_ptr<RecordSource> last_commit(bool exactly) const;
  [[noreturn]] void fail_to_read();
  struct Chunk {
    Changes records;
    uint64_t bytes = 0;
    std::optional<std::string> next;
  };
  // Some records of the last commit.
  Chunk read_chunk(const std::string& from) REQUIRES(commit_mutex);

  // meta_store.cc.
  [[nodiscard]] ReplicaOptions options_for(DiskId disk, ReplicaOptions::Mode mode) const;
  [[nodiscard]] Replicas all_replicas() const;
  [[nodiscard]] Replicas replicas_that(bool (Replica::*are)() const) const;
  [[nodiscard]] bool labels_name(const Replicas& these) const;
  [[nodiscard]] bool stranded() const;
  void report(DiskId id, const std::string& what);
  void install(Replicas next, uint64_t commit) REQUIRES(commit_mutex);
  void publish(Replicas next, uint64_t commit) REQUIRES(commit_mutex);
  void cut_batch(const Txn& txn) REQUIRES(commit_mutex);
  void add_to_batch(Changes records) REQUIRES(commit_mutex);
  // Either lock suffices to read `frozen`, since a change holds both.
  [[nodiscard]] const Changes& frozen_batch() const
      REQUIRES(commit_mutex) NO_THREAD_SAFETY_ANALYSIS {
    return frozen;
  }
  Replicas attempt_commit() REQUIRES(commit_mutex);
  void write_frozen() REQUIRES(commit_mutex);
  void end_commit(bool durable) REQUIRES(commit_mutex);

  // recover.cc.
  struct Opened {
    DiskId disk{};
    std::shared_ptr<Replica> replica;  // Null if it is damaged.
    std::string damage;
    int code = EIO;
    CommitId mark;
  };
  [[nodiscard]] Opened open_replica(DiskId id, const ReplicaOptions& options) const;
  // Skips the disks that are offline.
  [[nodiscard]] std::vector<Opened> open_all(const std::vector<DiskId>& disks,
                                             ReplicaOptions::Mode mode) const;
  void recover();
  uint64_t take_in(const HeldCheckpoints& held) REQUIRES(checkpoint_mutex);
  void choose_replicas(std::vector<Opened>& all, uint64_t& known);
  void piece_together(const Remains& remains, const std::vector<Opened>& named, uint64_t known)
      REQUIRES(checkpoint_mutex);
  void fall_back_on(const Remains& remains, const HeldCheckpoints& held) REQUIRES(checkpoint_mutex);
  [[nodiscard]] std::string describe_damage(std::string text) const;

  // loss.cc.
  void take_replicas_apart();

  // start.cc.
  void reopen(const Replicas& these) REQUIRES(commit_mutex);
  Error open_for_writing() REQUIRES(maintain_mutex);

  // ssds.cc.
  [[nodiscard]] bool on_ssds() const;
  [[nodiscard]] bool lets_disks_sleep() const;
  // Those that should hold a replica.
  [[nodiscard]] std::set<DiskId> trusted_ssds() const;
  void count_failure(DiskId id) REQUIRES(list_mutex);
  void shun(DiskId id) REQUIRES(list_mutex);
  // Forgets the failures of those that are away or full, which explains them.
  void excuse_ssds();
  void forgive_ssds() REQUIRES(list_mutex);
  // For a store that is on SSDs. `bulky` and `old` say what would call for a checkpoint otherwise.
  [[nodiscard]] std::optional<Reach> reach_due(bool bulky, bool old);
  // Only SSDs had the newest checkpoint, and they are gone.
  [[nodiscard]] bool checkpoint_is_out_of_reach() const;
  [[nodiscard]] Disks disks_in(const Reach& reach) const;

  // maintain.cc.
  struct Placed {
    size_t ssds = 0;  // Intact, and on a trusted SSD. The others count only hard disks.
    size_t intact = 0;
    size_t staying = 0;  // And on an active disk.
    size_t well = 0;     // That disk is not slow either.
  };
  Placed put_best_first(Replicas& these) const;
  [[nodiscard]] size_t replicas_to_keep() const;
  [[nodiscard]] std::vector<DiskId> candidates(const Replicas& present) const;
  [[nodiscard]] bool has_room_for_replica(DiskId id) const;
  bool may_clone() REQUIRES(maintain_mutex);
  std::optional<uint64_t> clone_onto(DiskId id) REQUIRES(maintain_mutex);
  std::optional<uint64_t> copy_to_learner() REQUIRES(maintain_mutex);
  void drop_all_but(size_t most) REQUIRES(maintain_mutex);
  void promote(const std::shared_ptr<Replica>& clone) REQUIRES(maintain_mutex, commit_mutex);
  void note_proof() REQUIRES(maintain_mutex, commit_mutex);

  // folders.cc.
  void put_in_place(Replica& clone) REQUIRES(commit_mutex);
  void sweep(MetaStore& store) REQUIRES(maintain_mutex);

  // verify.cc.
  std::vector<ReplicaProblem> check_replicas(const Replicas& these, bool repair, bool aside)
      REQUIRES(maintain_mutex);
  bool prove() REQUIRES(maintain_mutex);
  [[nodiscard]] std::string find_blemish(const Replica& replica) const;
  void mend_blemishes(const std::vector<ReplicaProblem>& found) REQUIRES(maintain_mutex);
  [[nodiscard]] std::vector<ReplicaProblem> check_heads(const HeldCheckpoints& held,
                                                        bool settled) const;
  std::vector<ReplicaProblem> check_checkpoints() REQUIRES(checkpoint_mutex);

  // footprint.cc.
  void weigh_checkpoint(const CheckpointHead& head);
  void weigh_replicas();
  void weigh_commit() REQUIRES(commit_mutex);

  // checkpointing.cc.
  // Nothing if none is due.
  [[nodiscard]] std::optional<Reach> checkpoint_due();
  void write_checkpoint(const Stamp& closed) REQUIRES(checkpoint_mutex) {
    write_checkpoint(closed, Reach());
  }
  void write_checkpoint(const Stamp& closed, const Reach& reach) REQUIRES(checkpoint_mutex);
  std::vector<Run> catch_up_by_scan(const Reach& reach) REQUIRES(checkpoint_mutex);
  void publish_checkpoint(CheckpointHead head, const Reach& reach) REQUIRES(checkpoint_mutex);
  void merge_runs(const Reach& reach) REQUIRES(checkpoint_mutex);
  void merge_runs_from(size_t first, const Reach& reach) REQUIRES(checkpoint_mutex);
  void note_checkpoint_failure() REQUIRES(checkpoint_mutex);
  void try_to_checkpoint(const std::function<void()>& work) REQUIRES(checkpoint_mutex);
};

std::vector<DiskId> disks_of(const Replicas& replicas);

// folders.cc.
std::string unused_replica_folder(Directory& member);
// Only for one that holds nothing of value. Ignores errors.
void remove_folder(Disk& disk, const std::string& name);

// Runs `work` on all items side by side, or in turn if the disks run inline.
template <typename Items, typename Work>
void for_each_at_once(Items& items, const Members& members, const Work& work) {
  // With both bits, work for which no thread can be had waits for this one.
  const auto policy = members.options().disk.run_inline
                          ? std::launch::deferred
                          : std::launch::async | std::launch::deferred;
  std::vector<std::future<void>> running;
  running.reserve(items.size());
  for (auto& item : items) running.push_back(std::async(policy, [&] { work(item); }));
  for (std::future<void>& one : running) one.get();
}

}  // namespace mendfs
