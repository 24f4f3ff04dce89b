#pragma once

#include <atomic>
#include <chrono>

#include "base/mutex.h"
#include "fs/disk/survey.h"
#include "fs/disk/tenure.h"

namespace mendfs {

// A write may rely on a look that is this recent. So may any change where looks cost round trips.
constexpr std::chrono::milliseconds kLookLife{100};

// Watches the note and the label of one attached member. Thread-safe, and may hang with the disk.
// A look throws EROFS once another writer has taken over, and ESTALE if the label has gone back.
class Guard {
 public:
  // A directory that was seen without a label is being adopted, and is watched from claim() on.
  Guard(std::shared_ptr<Tenure> tenure, DiskId id, const Sighting& seen);

  // Changes through this are not guarded.
  [[nodiscard]] Directory& directory() const { return *directory_; }

  // Also answers a knock. Costs two cached lookups on a local disk, unless either file has changed.
  void look();
  void look_before_change();
  void look_before_write();
  // Looks, and replaces this writer's note if it was lost.
  void tend();

  // Leaves this writer's note, unless another's has come since the member was seen.
  void claim();
  // Writes and syncs it again, for a write that changes nothing.
  void rewrite_note();
  // Marks this writer's note as closed.
  void release();

 private:
  struct Moment {
    std::chrono::steady_clock::time_point steady;
    int64_t unix_seconds = 0;  // Goes on while the machine is suspended.
  };
  [[nodiscard]] Moment now() const;
  void inspect();
  [[nodiscard]] std::optional<Stamp> read_stamp(const std::optional<Stamp>& expected) const;
  void judge_note(const Note& note, bool claimed) const;
  void judge_stamp(const Stamp& stamp, const Stamp& expected) const;

  const std::shared_ptr<Tenure> tenure_;
  const std::shared_ptr<Directory> directory_;
  const DiskId id_;
  const std::string path_;
  const Note ours_;
  const uint64_t predecessor_;  // The token in the note that was there.
  std::atomic<bool> watching_;
  std::atomic<bool> claimed_ = false;
  std::atomic<bool> labelled_ = false;
  std::atomic<bool> note_lost_ = false;

  Mutex mutex_;                                    // Never held during I/O.
  std::optional<Stamp> stamp_ GUARDED_BY(mutex_);  // The latest that the label has shown.
  // Of both files, at the last look.
  std::optional<std::pair<uint64_t, uint64_t>> versions_ GUARDED_BY(mutex_);
  std::optional<Moment> looked_ GUARDED_BY(mutex_);
};

}  // namespace mendfs
