#pragma once

#include <atomic>
#include <memory>

#include "fs/meta/commit_record.h"
#include "fs/meta/replica_files.h"

namespace mendfs {

// The blocks that a pool's replicas keep in memory.
struct BlockCache;
std::shared_ptr<BlockCache> make_block_cache();

// Changes as RocksDB takes them, encoded once for all replicas.
class Batch {
 public:
  explicit Batch(const Changes& changes);
  // With the record that makes it a commit.
  Batch(const Changes& changes, CommitId id);

 private:
  friend class Replica;
  CommitId id_;
  std::string bytes_;
};

struct ReplicaOptions {
  enum class Mode {
    read,
    verify,  // Reads from the device, past every cache.
    write,
    create,  // Replaces whatever is there. It holds no commit until the first is written.
  };
  Mode mode = Mode::read;
  PoolId pool{};
  std::shared_ptr<BlockCache> cache;
  uint64_t buffer_bytes = 0;
  uint64_t ballast_bytes = 0;
  bool run_inline = false;  // Flushes and compacts only while the writer waits.
};

// One disk's copy of the metadata, a RocksDB database. One thread at a time may write, and any may
// read. Once open it throws nothing: a call that fails says so, and the replica is no longer sound.
class Replica {
 public:
  // Throws Error, also if the files do not add up to exactly one commit.
  Replica(std::shared_ptr<Disk> disk, const ReplicaOptions& options);
  ~Replica();

  [[nodiscard]] Disk& disk() const { return files_->disk(); }
  [[nodiscard]] bool sound() const { return !files_->failed() && disk().online(); }
  [[nodiscard]] Error failure() const { return files_->failure(); }
  void condemn(const Error& error) { files_->record_failure(error); }
  // The last commit that it holds.
  [[nodiscard]] uint64_t number() const { return number_; }
  [[nodiscard]] uint64_t stored_bytes() const;

  bool get(std::string_view key, std::optional<std::string>& value);

  // Sees the replica as it was when the cursor was made. Must not outlive it.
  class Cursor {
   public:
    // A `bulk` cursor reads ahead and leaves the cache alone.
    Cursor(Replica& replica, bool bulk);
    ~Cursor();
    // An empty `end` is no bound.
    void seek(std::string_view from, std::string_view end);
    void next();
    [[nodiscard]] bool valid() const { return valid_; }
    [[nodiscard]] bool failed() const { return failed_; }
    [[nodiscard]] std::string_view key() const;
    [[nodiscard]] std::string_view value() const;

   private:
    void note_position();
    struct Iterator;
    Replica& replica_;
    std::unique_ptr<Iterator> iterator_;
    bool valid_ = false;
    bool failed_ = false;
  };

  // The batch is durable if finish_commit() returns true.
  void start_commit(const Batch& commit);
  bool finish_commit();
  // For a replica that is being cloned: nothing is durable until flush().
  bool load(const Batch& changes);
  bool flush();
  // Leaves the files small, and quick to open.
  void tidy_up();
  void refill_ballast();
  // Ends all writing, so that the directory can be put to another use. Reads still work.
  void retire();

  // While held, no file is deleted, so that a second instance can read them all.
  [[nodiscard]] std::shared_ptr<void> hold_files();
  // Checks every block, and sums up the contents.
  std::optional<uint64_t> digest();

 private:
  struct Database;
  void open_database();
  void find_commit();
  bool keep_up();

  const ReplicaOptions options_;
  const std::shared_ptr<ReplicaFiles> files_;
  std::unique_ptr<Database> database_;
  std::atomic<uint64_t> number_ = 0;
  uint64_t writing_ = 0;
  uint64_t unflushed_bytes_ = 0;
  uint64_t written_bytes_ = 0;
};

}  // namespace mendfs
