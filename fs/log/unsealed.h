#pragma once

#include <array>
#include <atomic>
#include <memory>
#include <optional>
#include <vector>

#include "base/mutex.h"
#include "fs/log/chunks.h"
#include "fs/log/lanes.h"
#include "fs/meta/commit_record.h"
#include "fs/shard/layout.h"

namespace mendfs {

std::string tail_key(StripeId id, uint32_t offset);

class Codeword;

// A stripe in memory. Its bytes never change once appended, so readers need no lock.
struct Unsealed {
  Unsealed(StripeId its_id, std::shared_ptr<const Scheme> its_scheme, Budget& budget,
           uint64_t capacity)
      : id(its_id),
        scheme(std::move(its_scheme)),
        data(std::make_shared<Chunks>(budget, capacity)) {}

  const StripeId id;
  const std::shared_ptr<const Scheme> scheme;

  // Guarded by the metadata lock. A closed stripe's length is final.
  std::shared_ptr<Chunks> data;  // Null once it is retired.
  uint32_t length = 0;
  uint32_t saved = 0;          // The bytes that tail records hold.
  std::vector<uint32_t> tail;  // The offsets of those records.
  bool overflow = false;       // It was opened for the rest of a write that filled another.
  // A commit that is under way has extents in it, and will say what has become of it.
  bool awaited = false;
  std::optional<Stripe> record;  // As it was sealed.

  std::atomic<bool> encoded_ahead = false;
  Mutex encoding;
  std::shared_ptr<Codeword> codeword GUARDED_BY(encoding);  // Ready for the next attempt to seal.
  bool attempted GUARDED_BY(encoding) = false;              // So it may have shards already.
};
using UnsealedList = std::vector<std::shared_ptr<Unsealed>>;

// The open stripes, and the closed ones that wait to be sealed. Their bytes survive a crash as tail
// records in the metadata. A method that takes no View may be called with or without one.
class UnsealedStripes {
 public:
  // Reads the tail records back.
  UnsealedStripes(const View& view, Budget& budget, const std::shared_ptr<const Scheme>& scheme,
                  uint32_t capacity, uint64_t next_id);

  // Opens stripes of this code and capacity as needed, and closes those that it fills.
  std::vector<Location> append(Txn& txn, Lane lane, Bytes data,
                               const std::shared_ptr<const Scheme>& scheme, uint32_t capacity);
  void close(const View& view, const Unsealed& stripe);
  // Closes the longest open stripe. False if none is open.
  bool close_longest(const View& view);
  // Writes the tail records that the open stripes lack.
  void save(Txn& txn);
  // The tail records that a stripe lacks, and counting them as written. Both need the metadata
  // lock.
  static Changes unsaved_records(const Unsealed& stripe);
  static void mark_saved(Unsealed& stripe);
  // Erases a closed stripe's tail records and forgets it. Must be the Txn's last step.
  void retire(Txn& txn, Unsealed& stripe);

  [[nodiscard]] std::shared_ptr<Unsealed> find(StripeId id) const;
  [[nodiscard]] UnsealedList open() const;
  [[nodiscard]] UnsealedList closed() const;  // In the order in which they were closed.
  [[nodiscard]] UnsealedList all() const;

  struct Load {
    uint64_t bytes = 0;
    uint64_t closed_bytes = 0;
    uint64_t closings = 0;  // Since the pool was opened.
    uint64_t lane_bytes = 0;
    uint64_t lane_room = 0;  // Zero if the lane has no open stripe.
  };
  [[nodiscard]] Load load(Lane lane = kSharedLane) const;
  [[nodiscard]] bool unsaved(const View& view) const;

  [[nodiscard]] uint64_t next_id(const View& /*view*/) const { return next_id_; }
  void skip_ids(const Txn& /*txn*/, uint64_t count) { next_id_ += count; }

 private:
  void close(Lane lane) REQUIRES(mutex_);

  Budget& budget_;
  mutable Mutex mutex_;  // A change holds the metadata lock as well.
  std::array<std::shared_ptr<Unsealed>, kLanes> open_ GUARDED_BY(mutex_);
  UnsealedList closed_ GUARDED_BY(mutex_);
  uint64_t closings_ GUARDED_BY(mutex_) = 0;
  uint64_t next_id_;
};

}  // namespace mendfs
