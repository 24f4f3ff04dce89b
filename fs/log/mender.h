#pragma once

#include <functional>
#include <map>
#include <memory>
#include <string>
#include <vector>

#include "fs/shard/disk_errors.h"
#include "fs/shard/stripe.h"

namespace mendfs {

struct StoreState;

struct ShardMove {
  int shard = 0;
  DiskId to{};
};

struct RestoreResult {
  uint64_t bytes_read = 0;
  uint64_t bytes_written = 0;
  uint64_t rs_bytes_read = 0;  // What Reed-Solomon would have read for the same work.
  ShardSet restored = 0;       // Lacks the moves whose target failed.
  bool lost = false;           // Some bytes cannot be decoded, so no shard was written.
  bool mismatch = false;       // Lost, because a shard decoded to other bytes than were sealed.
};

// Shards that are written, but not yet durable or recorded.
struct DraftShards;
using Draft = std::shared_ptr<DraftShards>;

struct StripeReport {
  uint64_t bytes_read = 0;
  ShardSet unreachable = 0;    // Marked missing, or on an offline disk.
  ShardSet damaged = 0;        // Should be there, but is absent, short, or fails a check.
  bool inconsistent = false;   // Checksums hold, but parity and data disagree.
  std::vector<Location> lost;  // The user bytes that give EIO.
};

// The files on a disk that the stripe table does not name.
struct Strays {
  std::vector<std::string> paths;
  uint64_t kept = 0;  // Further ones, which a lost state of the metadata may have named.
};

// Finds and repairs damage, one stripe or disk at a time. Thread-safe. Call it without a View.
class Mender {
 public:
  explicit Mender(StoreState& state) : state_(state) {}

  // Puts each shard on its target: its present disk, or one that holds no shard of this stripe. It
  // copies a shard that it can read, and otherwise runs the cheapest plan, changing plans on
  // errors. The next commit makes the change durable and unlinks the old copies. Does nothing if
  // the stripe has died. Calls for different stripes may run at once.
  RestoreResult restore(StripeId id, const std::vector<ShardMove>& moves);
  // The same in two steps, so that many stripes share the seeks of their syncs. One result for each
  // draft. No other restore of a stripe may come between them. `queued` is called whenever reads
  // have joined the disks' queues.
  Draft draft(StripeId id, const std::vector<ShardMove>& moves,
              const std::function<void()>& queued = {});
  std::vector<RestoreResult> publish(const std::vector<Draft>& drafts);
  // Reads every reachable shard from its disk. With `record`, damage is counted and queued as if a
  // read had found it. Empty if the stripe has died.
  StripeReport verify(StripeId id, bool record);
  // The stripes in which reads or verify() found damage since the last call. Their damaged shards
  // are marked missing, though reads still use the good blocks of those when they have to.
  std::vector<StripeId> take_damaged();
  [[nodiscard]] std::map<DiskId, DiskErrors> disk_errors();
  // Counts damage that another layer found and mended, in a label or a replica.
  void count_damage(DiskId disk);

  // Marks the shards that should be on that disk and are not, and returns their number. If the pool
  // is read-only, only the census learns of them.
  uint64_t audit(DiskId disk);
  // Until then, the census does not count on that disk.
  void doubt(DiskId disk, bool doubted);

  // With `remove`, unlinks the strays, but for those that are kept.
  Strays sweep(DiskId disk, bool remove);
  void stop_keeping_strays(DiskId disk);
  void call_for_sweep(DiskId disk);
  // Whether the last writer had called for one.
  [[nodiscard]] bool was_left_unswept(DiskId disk);
  // True if a crash or the disk's absence may have left such files, so that they are no error.
  [[nodiscard]] bool needs_sweep(DiskId disk);
  // Checks the counters behind the census and the space against the stripe table. False if they
  // differ.
  bool check_counters(bool repair);
  // Outside of a commit, which does so anyway.
  void save_counters();

 private:
  StoreState& state_;
};

}  // namespace mendfs
