#pragma once

#include <atomic>
#include <map>
#include <memory>
#include <set>
#include <string>
#include <vector>

#include "base/mutex.h"
#include "fs/log/ledger.h"
#include "fs/log/mender.h"
#include "fs/shard/health.h"
#include "fs/shard/reader.h"

namespace mendfs {

// The only code that unlinks shard files. It unlinks one when neither the durable stripe table nor
// the checkpoint names it, no reader holds its stripe, and nobody is writing that stripe's files.
// Thread-safe.
class Janitor {
 public:
  Janitor(Members& members, MetaStore& meta, const Ledger& ledger, Health& health, Reader& reader)
      : members_(members), meta_(meta), ledger_(ledger), health_(health), reader_(reader) {}

  // Keeps the stripe's files while the result lives. The View makes it one step with the lookup.
  [[nodiscard]] std::shared_ptr<const void> hold(const View& view, StripeId id);

  // The sole right to make, replace and unlink a stripe's files. Take it without a View.
  class Claim {
   public:
    Claim(Janitor& janitor, StripeId id);
    Claim(const Claim&) = delete;
    Claim& operator=(const Claim&) = delete;
    ~Claim();

   private:
    Janitor& janitor_;
    StripeId id_;
  };

  // This Txn takes the file out of the stripe table, or puts it back.
  void condemn(Txn& txn, ShardName name, DiskId disk);
  void pardon(Txn& txn, ShardName name, DiskId disk);
  // This Txn gives live bytes or a shard of that stripe another place.
  void note_move(const Txn& txn, StripeId id);
  // All files of a stripe of that many user bytes have been condemned.
  void count_dead(Txn& txn, StripeId id, uint32_t length);
  // The user bytes of such stripes that are still on the disks.
  [[nodiscard]] uint64_t dead_bytes();
  // Call as a commit is cut, and pass the result to durable() if the commit succeeds.
  [[nodiscard]] uint64_t mark(const Txn& txn);
  void durable(uint64_t mark);
  // True if some file waits for a commit.
  [[nodiscard]] bool waiting();
  // True if some file waits only for a checkpoint.
  [[nodiscard]] bool uncovered();
  // Writes that checkpoint. Throws, and the files stay, unless it failed only for want of room. If
  // only SSDs have replicas it throws then too, but keeps just the files whose contents have moved.
  void cover();
  // Unlinks what it may, a few stripes at most. True if there was anything.
  bool collect(Priority priority);
  // Whether the last collect() had to leave some for the next.
  [[nodiscard]] bool behind() const { return behind_; }
  // Leaves what could not be unlinked to a later sweep.
  void give_up();

  Strays sweep(DiskId id, bool remove);

 private:
  using Place = std::pair<ShardName, DiskId>;
  void unlink(const std::map<DiskId, std::vector<ShardName>>& files, Priority priority);
  void release(StripeId id);
  void discount(StripeId id) REQUIRES(mutex_);
  void judge(Disk& disk, const std::string& path, bool remove, Strays& strays);
  bool accounted_for(ShardName name, DiskId disk);

  Members& members_;
  MetaStore& meta_;
  const Ledger& ledger_;
  Health& health_;
  Reader& reader_;

  std::atomic<bool> behind_ = false;
  Mutex collecting_;  // So that the space is free when any collect() returns.
  Mutex mutex_;
  Condition released_;
  std::map<StripeId, std::weak_ptr<const void>> holds_ GUARDED_BY(mutex_);
  size_t prune_at_ GUARDED_BY(mutex_) = 0;
  std::set<StripeId> claimed_ GUARDED_BY(mutex_);
  // To the mark of the commit that frees the file.
  std::map<Place, uint64_t> condemned_ GUARDED_BY(mutex_);
  // The same on offline disks, where nothing can be unlinked, so that they call for no checkpoint.
  std::map<Place, uint64_t> out_of_reach_ GUARDED_BY(mutex_);
  // In a pool with SSDs, to the mark of the last move that no checkpoint is known to have.
  std::map<StripeId, uint64_t> moved_ GUARDED_BY(mutex_);
  bool keeping_moved_ GUARDED_BY(mutex_) = false;
  std::map<StripeId, uint32_t> dead_ GUARDED_BY(mutex_);
  uint64_t dead_bytes_ GUARDED_BY(mutex_) = 0;
  uint64_t next_mark_ GUARDED_BY(mutex_) = 1;
  uint64_t durable_mark_ GUARDED_BY(mutex_) = 0;
  uint64_t covered_mark_ GUARDED_BY(mutex_) = 0;
  uint64_t collected_mark_ GUARDED_BY(mutex_) = 0;  // No file up to it is left.
  // The highest mark in condemned_, and the same of durable ones.
  uint64_t last_condemned_ GUARDED_BY(mutex_) = 0;
  uint64_t last_freed_ GUARDED_BY(mutex_) = 0;
};

}  // namespace mendfs
