#pragma once

#include <array>
#include <map>

#include "base/mutex.h"
#include "fs/meta/checkpoint_format.h"
#include "fs/meta/disk_tasks.h"

// A checkpoint's runs, which are written to many members at once and read from whichever can.

namespace mendfs {

// Makes the checkpoints' directory if need be. Throws ENOENT on a member that has been wiped.
void make_checkpoint_directory(Directory& directory);

// Writes one file to several disks. A disk that fails is left out, and once none is left, that
// error is thrown. The file gets its name only when it is whole and durable.
class MirrorWriter {
 public:
  MirrorWriter(Disks disks, std::string path);
  // Removes what is not whole.
  ~MirrorWriter();

  void append(std::string_view bytes);
  [[nodiscard]] uint64_t size() const { return written_ + pending_.size(); }
  // Returns the disks that have the file.
  Disks finish();

 private:
  void write(bool last);

  const Disks all_;
  Disks left_;
  std::string path_;
  std::string pending_;
  uint64_t written_ = 0;
  bool finished_ = false;
};

class RunWriter {
 public:
  RunWriter(Disks disks, SharedKeys keys);

  // In ascending order of keys.
  void add(std::string_view key, std::optional<std::string_view> value);
  [[nodiscard]] bool empty() const { return run_.records == 0; }
  Run finish();

 private:
  Slab store(std::string_view bytes);
  void end_piece();

  SharedKeys keys_;
  Run run_;
  MirrorWriter file_;
  std::vector<RunPiece> pieces_;
  RunPiece piece_;
  std::string piece_bytes_;
};

// Takes each piece from any online member that has it whole. Thread-safe. Throws only for a
// shortage in this process.
class RunReader {
 public:
  using Records = std::shared_ptr<const std::vector<RunRecord>>;

  RunReader(const Members& members, const Run& run) : members_(members), run_(run) {}

  [[nodiscard]] const Run& run() const { return run_; }
  // Each is null if no member has it.
  const std::vector<RunPiece>* index();
  Records records(size_t piece);

  // Throws EIO if a piece is lost, and the error of writing.
  void copy_to(Disks disks);
  // Reads that disk's copy past the cache. Throws what is wrong with it.
  void verify_on(Disk& disk);

 private:
  // The bytes as they are stored.
  std::optional<std::string> fetch(const Slab& slab) REQUIRES(mutex_);
  // Throws EIO if no member has it.
  std::string unpack(const Slab& slab) REQUIRES(mutex_);
  [[nodiscard]] bool matches(const Slab& slab, std::string_view bytes) const;
  std::vector<Slab> all_slabs();

  const Members& members_;
  const Run run_;

  Mutex mutex_;
  std::optional<std::vector<RunPiece>> index_ GUARDED_BY(mutex_);
  std::array<std::pair<size_t, Records>, 32> cached_ GUARDED_BY(mutex_);
  // By offset: the members' generation that lacked it.
  std::map<uint64_t, uint64_t> lost_ GUARDED_BY(mutex_);
  size_t first_choice_ GUARDED_BY(mutex_) = 0;
};

}  // namespace mendfs
