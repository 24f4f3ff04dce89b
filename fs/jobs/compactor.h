#pragma once

#include <deque>
#include <set>
#include <tuple>

#include "base/mutex.h"
#include "fs/jobs/candidates.h"
#include "fs/jobs/history.h"
#include "fs/jobs/job.h"

namespace mendfs {

// relocate(), with a commit when the space that earlier ones have freed is needed.
uint64_t rewrite_stripe(Store& store, StripeId id, std::set<StripeId>* targets = nullptr,
                        bool converting = false);

// Turns dead bytes into free space, by rewriting the live bytes of the sparsest stripes. The more
// the space is needed, the fuller the stripes that it takes on. It also merges short stripes.
// Thread-safe.
class Compactor {
 public:
  Compactor(Store& store, Logbook& logbook)
      : store_(store), logbook_(logbook), candidates_(store, logbook.history().user_bytes) {}

  // Looks for work, every few seconds. With `thrifty`, for no more than a small part of that time.
  // Returns whether the next call may find more.
  bool look_for_work(bool thrifty);
  // Rewrites one stripe. False if none is worth it.
  bool step();
  // For a writer who is out of space. Returns whether it freed any.
  bool reclaim();
  // Before the pool is closed: commits, and notes what is left to do, to spare the next mount a
  // search. Never throws.
  void save();

 private:
  [[nodiscard]] double most_fill() const REQUIRES(mutex_);
  // Fills the queue with about one stripe's worth of live bytes.
  void plan() REQUIRES(mutex_);
  void plan_merge() REQUIRES(mutex_);
  // Rewrites stripes that waste room on padding into full ones. Returns whether less is wasted.
  bool squeeze_padding() REQUIRES(mutex_);
  // Takes the first stripe of the queue. Returns the dead bytes that are gone.
  uint64_t rewrite_next() REQUIRES(mutex_);

  Store& store_;
  Logbook& logbook_;

  Mutex mutex_;
  Candidates candidates_ GUARDED_BY(mutex_);
  std::deque<StripeId> queue_ GUARDED_BY(mutex_);
  bool merging_ GUARDED_BY(mutex_) = false;  // The queue holds short stripes.
  double planned_fill_ GUARDED_BY(mutex_) = 0;
  bool may_plan_ GUARDED_BY(mutex_) = false;
  std::set<StripeId> unreadable_ GUARDED_BY(mutex_);
  uint64_t user_bytes_ GUARDED_BY(mutex_) = 0;
  bool degraded_ GUARDED_BY(mutex_) = false;
  bool at_leisure_ GUARDED_BY(mutex_) = false;  // Nobody writes, and no stripe is degraded.
  // What the last look saw: the version of the candidates, most_fill(), and the two flags above.
  std::tuple<uint64_t, double, bool, bool> last_seen_ GUARDED_BY(mutex_);
};

}  // namespace mendfs
