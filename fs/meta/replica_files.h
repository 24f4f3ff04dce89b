#pragma once

#include <atomic>
#include <optional>

#include "base/error.h"
#include "base/mutex.h"
#include "fs/meta/replica_cipher.h"
#include "fs/meta/replica_folder.h"

namespace mendfs {

// The files of one replica. All I/O runs on the disk's threads, in buffers that the tasks own, so
// no thread is ever stuck inside RocksDB on a hung disk. Thread-safe. Throws Error.
class ReplicaFiles {
 public:
  using Task = std::function<void(const ReplicaFolder&)>;
  using Handle = std::shared_ptr<File>;

  ReplicaFiles(std::shared_ptr<Disk> disk, SharedKeys keys, std::string folder, bool writable,
               Caching reads);
  ~ReplicaFiles();

  [[nodiscard]] bool bypasses_cache() const { return reads_ == Caching::direct; }
  // One bad sector fails the whole of an encrypted read, so none should take more than it needs.
  [[nodiscard]] bool reads_exactly() const { return keys_ && !bypasses_cache(); }
  // Nothing unless that file is encrypted. Reads decrypt it, but writers must encrypt.
  [[nodiscard]] std::optional<FileCipher> cipher_for(const std::string& name) const;
  [[nodiscard]] Disk& disk() const { return *disk_; }
  [[nodiscard]] std::string folder() const;
  // Renames the folder durably.
  void move_to(const std::string& folder);
  // Another has renamed it.
  void follow(std::string folder);
  [[nodiscard]] bool writable() const { return writable_; }
  // Refuses all later changes, and waits for those under way.
  void fence();

  // The first failure is kept, unless it was a shortage: a replica that has failed takes no more
  // commits.
  void record_failure(const Error& error);
  [[nodiscard]] bool failed() const { return failed_; }
  [[nodiscard]] Error failure() const;

  // Runs a task that only reads, and returns its result.
  template <typename Reading>
  auto ask(Reading task) const {
    const SharedLock lock(fence_mutex_);
    return ask_disk(*disk_, [task = std::move(task), name = folder()](Directory& member) {
      return task(ReplicaFolder(member, name));
    });
  }
  // Names are relative to the folder.
  [[nodiscard]] Handle open(const std::string& name) const;
  size_t read(const Handle& file, uint64_t offset, MutableBytes into) const;
  [[nodiscard]] uint64_t size(const std::string& name) const;
  [[nodiscard]] std::vector<DirectoryEntry> list() const;

  // Runs a task that writes. Its failure is the replica's.
  void change(Task task);
  Handle create(const std::string& name);
  void write(const Handle& file, uint64_t offset, std::string bytes, bool sync);
  void replace_manifest(const std::string& name, std::string bytes);

  // Starts writing and syncing the log, so that all replicas can do so at once. Then pads the file
  // with zeros, which spares later syncs a journal commit, and writes the mark that was last set.
  void start_log_write(const Handle& log, uint64_t offset, std::string bytes, size_t padding);
  void finish_log_write();

  void open_mark();
  void set_mark(std::string mark);
  // Also writes one that was set since the last write of the log.
  void sync_mark();

  // The ballast is a file that shrinks when the disk is full, so that deletes can still commit.
  void fill_ballast(uint64_t bytes);
  [[nodiscard]] bool ballast_is_spent() const { return *ballast_spent_; }

 private:
  Ticket start_change(Task task);
  void finish_change(const Ticket& ticket);

  const std::shared_ptr<Disk> disk_;
  const SharedKeys keys_;
  const Caching reads_;
  const std::shared_ptr<std::atomic<bool>> ballast_spent_;
  mutable SharedMutex fence_mutex_;
  std::atomic<bool> writable_;
  std::atomic<bool> failed_ = false;

  mutable Mutex mutex_;
  std::string folder_ GUARDED_BY(mutex_);
  std::optional<Error> failure_ GUARDED_BY(mutex_);
  std::optional<Ticket> log_write_ GUARDED_BY(mutex_);
  Handle mark_file_ GUARDED_BY(mutex_);
  std::string mark_ GUARDED_BY(mutex_);
};

}  // namespace mendfs
