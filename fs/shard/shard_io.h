#pragma once

#include <atomic>
#include <list>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <vector>

#include "base/mutex.h"
#include "fs/shard/budget.h"
#include "fs/shard/health.h"
#include "fs/shard/shard_file.h"

namespace mendfs {

struct FetchOptions {
  Priority priority = Priority::foreground;
  bool block_by_block = false;  // After a read error, saves the blocks around the bad sector.
  bool record = true;           // Reports damage to Health.
};

// A read in flight: one span of some rows of one shard. Look at it once ShardIo::await has.
class Fetch {
 public:
  // `index` counts the rows that were asked for. Null if the disk did not answer.
  [[nodiscard]] uint8_t* data(size_t index) const;
  // Whether the blocks that hold these bytes of the span passed their checks.
  [[nodiscard]] bool good(size_t index, Span bytes) const;
  // The disk answered, and the shard is not as it was written.
  [[nodiscard]] bool damaged() const { return damaged_; }
  [[nodiscard]] uint64_t bytes_read() const;
  // Throws if the read failed for a shortage in this process.
  void rethrow_shortage() const;

 private:
  friend class ShardIo;
  struct Task;
  std::shared_ptr<Task> task_;
  std::weak_ptr<Disk> disk_;  // Cached bytes must not keep a lost disk busy.
  std::optional<Ticket> ticket_;
  std::once_flag settled_;
  bool answered_ = false;  // Until then the task's memory belongs to the disk's thread.
  bool damaged_ = false;
};

// Runs the reads and writes of shards on their disks' threads, keeps recently used shard files
// open, and reports what goes wrong. Thread-safe.
class ShardIo {
 public:
  ShardIo(Members& members, Health& health, Budget& budget);

  [[nodiscard]] const PoolId& pool() const { return pool_; }
  [[nodiscard]] const SharedKeys& keys() const { return members_.keys(); }
  [[nodiscard]] ShardSet offline(const Stripe& stripe) const;
  // The shards that a read should do without: as many of the doubtful as the code can spare.
  [[nodiscard]] ShardSet to_avoid(const StripeLayout& layout, Priority priority) const;

  // `rows` are ascending, and the span is whole blocks.
  std::shared_ptr<Fetch> fetch(const StripeLayout& layout, int shard, std::vector<uint32_t> rows,
                               Span span, FetchOptions options);
  // With `hurry` it gives up on a slow disk, and returns false.
  bool await(Fetch& fetch, bool hurry);

  // Of late, in bytes a second, of one disk that is read ahead from.
  [[nodiscard]] uint64_t streaming_rate() const { return streaming_rate_; }

  // Reads whole blocks of a cell in this thread, if its file is open and all goes well at once.
  bool try_read(const StripeLayout& layout, Slot cell, uint32_t offset, MutableBytes into);

  struct Write {
    DiskId disk{};
    std::optional<Ticket> ticket;
  };
  // See finish_draft().
  Write write(std::shared_ptr<const ShardImage> image, DiskId disk, bool first_copy);
  // The bytes of long shards that disks have taken through write(), though perhaps not synced.
  [[nodiscard]] uint64_t long_writes() const { return *long_writes_; }
  // A job writes in two steps, so that many shards share the seeks of a sync.
  struct DraftFile;
  std::pair<Write, std::shared_ptr<DraftFile>> write_draft(std::shared_ptr<const ShardImage> image,
                                                           DiskId disk);
  // Makes drafts of one disk durable, and the shards that they are of. One result for each.
  std::vector<Write> publish(const std::vector<std::shared_ptr<DraftFile>>& drafts);
  // Zero once that is done, or an errno.
  int await(const Write& write);

  // Closes the stripe's files, which are about to be checked, replaced or unlinked.
  void close(StripeId stripe);
  // Closes the files on lost disks, so that those can be unmounted.
  void close_offline();

  struct Handle;

 private:
  std::shared_ptr<Handle> handle(ShardName name, const std::shared_ptr<Disk>& disk, uint64_t bytes);
  void settle(Fetch& fetch);
  // Null in a plain pool, and if the memory is needed for more.
  std::shared_ptr<Budget::Lease> room_to_encrypt(const ShardImage& image, Budget::Use use);
  using Handles = std::list<std::shared_ptr<Handle>>;
  // Let `retired` outlive the lock.
  void retire(Handles::iterator handle, Handles& retired) REQUIRES(mutex_);

  Members& members_;
  Health& health_;
  Budget& budget_;
  PoolId pool_;
  size_t handle_limit_;
  std::atomic<uint64_t> streaming_rate_ = 200'000'000;
  std::shared_ptr<std::atomic<uint64_t>> long_writes_ = std::make_shared<std::atomic<uint64_t>>();
  Mutex mutex_;
  Handles recent_ GUARDED_BY(mutex_);  // The most recent is first.
  std::map<ShardName, Handles::iterator> handles_ GUARDED_BY(mutex_);
  uint64_t handle_bytes_ GUARDED_BY(mutex_) = 0;
};

}  // namespace mendfs
