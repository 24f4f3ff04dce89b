#pragma once

#include "base/mutex.h"
#include "fs/meta/checkpoint.h"
#include "fs/meta/replica.h"

namespace mendfs {

// The last commit as it can be had without the replicas: a checkpoint and the replicas that were
// dropped, under all that has changed since. Those changes are also the next checkpoint.
//
// A change needs both the commit lock and the metadata lock, and a read either.
class Fallback final : public RecordSource {
 public:
  Fallback() { assemble(); }

  // `changes` lead from each source that is added later to the last commit.
  void start_from(Changes changes);
  void add(std::shared_ptr<Replica> replica);
  void add(std::shared_ptr<Checkpoint> checkpoint);
  [[nodiscard]] const std::vector<std::shared_ptr<Replica>>& replicas() const { return replicas_; }
  void drop_replicas();
  // Whether its checkpoint and changes are all that the next checkpoint needs.
  [[nodiscard]] bool has_checkpoint() const { return checkpoint_ != nullptr; }

  // Takes over a commit's changes. Releases `view` first, and so holds up only its own readers.
  void absorb(Changes& changes, MutexLock<Mutex>& view);
  // The memory that the changes since the last freeze() take, tail records aside. Needs no lock.
  [[nodiscard]] size_t fresh_bytes() const { return fresh_bytes_; }
  // The same since the last restart().
  [[nodiscard]] size_t unsaved_bytes() const { return fresh_bytes_ + frozen_bytes_; }

  // All changes so far, for a checkpoint. They may be read without a lock until the next call of
  // freeze() or restart().
  const Changes& freeze();
  // The frozen changes are in this checkpoint. Without one, all sources are given up to save
  // memory. Returns what may be freed without the locks.
  Changes restart(std::shared_ptr<Checkpoint> checkpoint);

  // From now on these ranges, which no source can give, are as `older` has them.
  void fill(KeyRanges gaps, std::shared_ptr<RecordSource> older);
  // False if only `older` could say. A lookup may find in a gap what a scan cannot, since it need
  // not look below a newer table.
  bool get_certain(std::string_view key, std::optional<std::string>& value);

  bool get(std::string_view key, std::optional<std::string>& value) override;
  std::unique_ptr<RecordCursor> cursor(bool bulk) override;

 private:
  void assemble();
  RecordSource& whole();

  std::vector<std::shared_ptr<Replica>> replicas_;
  std::shared_ptr<Checkpoint> checkpoint_;
  KeyRanges gaps_;
  std::shared_ptr<RecordSource> older_;
  Changes frozen_;
  Changes fresh_;
  std::atomic<size_t> fresh_bytes_ = 0;
  std::atomic<size_t> frozen_bytes_ = 0;
  Mutex absorbing_;
  std::shared_ptr<RecordSource> certain_;
  std::shared_ptr<RecordSource> whole_;
};

}  // namespace mendfs
