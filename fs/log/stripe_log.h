#pragma once

#include <functional>
#include <map>
#include <memory>
#include <vector>

#include "base/bytes.h"
#include "base/mutex.h"
#include "fs/meta/meta_store.h"
#include "fs/shard/stripe.h"

namespace mendfs {

struct StoreState;

// Who wants room. Maintenance may use the whole reserve. A part of it is open to `mapped`: the
// pages of a shared mapping, whose writer cannot be refused any more. So it is to `reserved`:
// bytes for which reserve() has kept room.
enum class Purpose { user, mapped, reserved, maintenance };

// Where in which file some bytes go, so that streams can be kept apart.
struct Origin {
  uint64_t file = 0;
  uint64_t offset = 0;
};

// Compaction leaves a stripe alone if less than one part in so many is dead.
constexpr uint64_t kLeastDeadShare = 32;

// Keeps a stripe's bytes readable after the metadata lock is gone, even if the stripe dies or
// moves.
struct Pinned;
using Pin = std::shared_ptr<const Pinned>;

// In user bytes, the reserve aside.
struct Space {
  uint64_t total_bytes = 0;
  uint64_t free_bytes = 0;   // What can be written, once dead bytes are reclaimed.
  uint64_t ready_bytes = 0;  // What can be written now.
  uint64_t live_bytes = 0;
  uint64_t dead_bytes = 0;
  uint64_t freed_bytes = 0;  // With SSDs: of dead stripes that wait for their disks to be awake.
};

// The bytes of files: appends, verified reads, commits and free space.
// Thread-safe. A method that takes no View or Txn must be called without one.
class StripeLog {
 public:
  explicit StripeLog(StoreState& state) : state_(state) {}

  // The right to append. One writer holds it at a time, so drop it with the Txn.
  class Room {
   public:
    Room(const Room&) = delete;
    Room& operator=(const Room&) = delete;
    ~Room();
    // Gives it back unused.
    void give_up();

   private:
    friend class StripeLog;
    Room(StoreState& state, Purpose purpose, size_t lane)
        : state_(state), purpose_(purpose), lane_(lane) {}
    StoreState& state_;
    Purpose purpose_;
    size_t lane_;
    bool held_ = true;
  };
  // Waits until `bytes`, at most kMaxAppendBytes, can be appended. Throws ENOSPC, EIO or EROFS.
  static constexpr size_t kMaxAppendBytes = kMiB;
  [[nodiscard]] Room make_room(size_t bytes, Purpose purpose, Origin origin = {});
  // Returns where the bytes went, in order. They are dead unless this Txn retains them.
  std::vector<Location> append(const Room& room, Txn& txn, Bytes data);
  // The bytes appended since the pool was opened.
  [[nodiscard]] uint64_t appended(Purpose purpose) const;
  // Each extent retains its bytes once. A stripe dies when nothing of it is retained.
  void retain(Txn& txn, const Location& location);
  void release(Txn& txn, const Location& location);
  // Call if bytes are released from that stripe only because they have been copied elsewhere.
  void note_move(const Txn& txn, StripeId id);
  // Counts the calls of release().
  [[nodiscard]] uint64_t releases() const;
  // Keeps so many more bytes, or fewer, from other writers. This is not stored.
  void reserve(Txn& txn, int64_t bytes);
  [[nodiscard]] uint64_t reserved() const;
  // Call before a Txn that appends nothing: waits while too much metadata is uncommitted. With
  // `grows`, throws ENOSPC when the disks are too full for new names.
  void admit(bool grows);
  // The same for a change that a full pool should take, but that adds up if it is repeated.
  void admit_slight_growth();
  // Share it while freeing a file in steps. A writer that lacks room waits for that, since the
  // kernel lets unlink return before it.
  [[nodiscard]] SharedMutex& freeing();

  // Call between the steps of a long change. It commits them in batches so small that nobody else
  // has to wait for one. A commit that fails is not thrown.
  void pace_bulk_changes();

  // Throws EIO if there is no such stripe.
  [[nodiscard]] Pin pin(const View& view, StripeId id);
  // The bytes that were appended, decoded around any damage, or EIO.
  void read(const Pin& pin, uint32_t offset, MutableBytes into, Access access);
  // Starts loading bytes that a sequential read will want. Neither waits nor throws.
  void prefetch(const Pin& pin, uint32_t offset, uint32_t length,
                Access access = Access::sequential);
  // The same for the neighbours of the byte `read`. In a pool with SSDs, only those on its disk.
  void prefetch_around(const Pin& pin, uint32_t read, uint32_t offset, uint32_t length);
  struct Range {
    Pin pin;
    uint32_t offset = 0;
    uint32_t length = 0;
  };
  // The same for several, in the order in which they are wanted. It spares seeks between them.
  void prefetch(const std::vector<Range>& ranges, Access access = Access::sequential);
  // How far to read ahead for each of so many sequential readers.
  [[nodiscard]] uint64_t read_ahead_bytes(size_t readers) const;

  // Makes all that came before durable, then unlinks the shards that it freed.
  void commit();
  // The same, but leaves the unlinking to a thread if there is much of it.
  void sync();
  // Only the unlinking, of what earlier commits have freed.
  void free_dead_shards();
  // As commit(), after sealing the open stripes however short they are.
  void flush();

  [[nodiscard]] Space space();
  // Called in a writer's thread before a user gets ENOSPC. Returns whether it freed anything.
  void set_reclaimer(std::function<bool()> reclaim);

  // New stripes get this code from now on, with `new_id` even if the pool has had it. Commits.
  void set_code(const Code& code, bool new_id = false);
  // If the pool has the default shard size of format 1, it gets that of a new pool. Commits.
  void renew_shard_size();
  // The user bytes in a full stripe of the present code.
  [[nodiscard]] uint64_t stripe_capacity() const;
  // The bytes that would fill maintenance's open stripe, or a new one if it has none.
  [[nodiscard]] uint64_t open_room() const;
  // The same for the stripe that this Room appends to.
  [[nodiscard]] uint64_t open_room(const Room& room) const;
  // The bytes that each active online disk can still take. For maintenance, with the reserve.
  [[nodiscard]] std::map<DiskId, uint64_t> disk_room(Purpose purpose);

 private:
  StoreState& state_;
};

}  // namespace mendfs
