#pragma once

#include <atomic>
#include <memory>

#include "fs/disk/label.h"
#include "fs/meta/record_source.h"
#include "fs/meta/replica_files.h"

namespace mendfs {

// The blocks that a pool's replicas keep in memory.
struct BlockCache;
std::shared_ptr<BlockCache> make_block_cache(const MemoryLimit& memory);

// Changes as RocksDB takes them, encoded once for all replicas.
class Batch {
 public:
  explicit Batch(const Changes& changes);
  // With the record that makes it a commit.
  Batch(const Changes& changes, CommitId id, int64_t time);

 private:
  friend class Replica;
  CommitId id_;
  std::string bytes_;
};

struct ReplicaOptions {
  enum class Mode {
    read,
    verify,  // Reads from the device, past every cache.
    tables,  // Reads what is left of the tables, without the logs. Its commit may be unknown.
    write,
    create,  // In a new folder. It holds no commit until the first is written.
  };
  Mode mode = Mode::read;
  std::string folder = kReplicaDirectory;
  bool damaged = false;  // It is known to have bad blocks.
  bool resting = false;  // It compacts nothing until it gets a commit beyond a mount's own.
  PoolId pool{};
  SharedKeys keys;
  std::shared_ptr<BlockCache> cache;
  uint64_t buffer_bytes = 0;
  uint64_t ballast_bytes = 0;
  bool run_inline = false;  // Flushes and compacts only while the writer waits.
};

// One disk's copy of the metadata, a RocksDB database. One thread at a time may write, and any may
// read. Once open it throws only as a RecordSource does: a call that fails says so.
class Replica final : public RecordSource {
 public:
  // Throws Error, also if the files do not add up to exactly one commit.
  Replica(std::shared_ptr<Disk> disk, const ReplicaOptions& options);
  ~Replica() override;

  [[nodiscard]] Disk& disk() const { return files_->disk(); }
  [[nodiscard]] ReplicaFiles& files() const { return *files_; }
  // It takes commits.
  [[nodiscard]] bool sound() const {
    return !files_->failed() && disk().online() && !(disk().read_only() && files_->writable());
  }
  // It takes no commits until it is opened again, for a shortage in this process.
  [[nodiscard]] bool stalled() const;
  // A read has failed. It goes on taking commits, since the rest of it may yet be needed.
  [[nodiscard]] bool damaged() const { return damaged_; }
  [[nodiscard]] bool intact() const { return !damaged() && (sound() || stalled()); }
  // Why it is not intact.
  [[nodiscard]] Error failure() const;
  void condemn(const Error& error) { files_->record_failure(error); }
  void note_damage(const std::string& what);

  // The last commit that it holds, and the last that reads may show, though it failed.
  [[nodiscard]] uint64_t number() const { return number_; }
  [[nodiscard]] uint64_t attempted() const { return std::max(number(), attempted_.load()); }
  // RocksDB's number for the next change, by which a log can tell a commit that is unknown.
  [[nodiscard]] uint64_t next_sequence() const;
  [[nodiscard]] uint64_t stored_bytes() const;

  bool get(std::string_view key, std::optional<std::string>& value) override;
  // Sees the replica as it is now.
  std::unique_ptr<RecordCursor> cursor(bool bulk) override;

  // The batch is durable if finish_commit() returns true.
  void start_commit(const Batch& commit);
  bool finish_commit();
  // For a replica that is being cloned: nothing is durable until flush().
  bool load(const Batch& changes);
  bool flush();
  // Drops all dead records. Takes as much room again as it holds, and counts as writing.
  void compact();
  // Leaves the files small, and quick to open.
  void tidy_up();
  void refill_ballast();
  // Stores its mark again, durably.
  void renew_mark();
  void sync_mark();
  // Ends all writing, so that the directory can be put to another use. Reads still work.
  void retire();

  // While held, no file is deleted, so that a second instance can read them all.
  [[nodiscard]] std::shared_ptr<void> hold_files();
  // Checks every block, and sums up the contents.
  std::optional<uint64_t> digest();

 private:
  struct Database;
  class Cursor;
  void open_database();
  void find_commit();
  bool keep_up();
  [[nodiscard]] uint64_t newest_tables() const;
  void end_rest();
  void note_read_failure(const Error& error);

  const ReplicaOptions options_;
  const std::shared_ptr<ReplicaFiles> files_;
  std::unique_ptr<Database> database_;
  std::atomic<uint64_t> number_ = 0;
  std::atomic<uint64_t> attempted_ = 0;
  std::atomic<bool> damaged_ = false;
  std::once_flag first_damage_;
  std::string damage_;  // Set before damaged_.
  bool resting_ = options_.resting && !options_.damaged && !options_.run_inline;
  uint64_t writing_ = 0;
  uint64_t unflushed_bytes_ = 0;
  uint64_t written_bytes_ = 0;
};

}  // namespace mendfs
