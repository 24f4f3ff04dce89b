#pragma once

#include <map>
#include <set>
#include <string>
#include <vector>

#include "fs/meta/commit_record.h"

namespace mendfs {

// The records of one of RocksDB's logs that pass their checks. Unlike RocksDB, this goes on past
// damage, since another replica's log may have what is missing here.
std::vector<std::string> read_log_records(std::string_view log);

// Whether every byte of a file in that format, such as a manifest, is in a sound record.
bool is_whole_log(std::string_view log);

// The commits in the logs of several replicas.
class Journal {
 public:
  // The commits that lead up to one, as far back as the journal reaches.
  class Lineage {
   public:
    // Whether changes() bring the metadata from that commit to the last.
    [[nodiscard]] bool includes(uint64_t commit) const;
    [[nodiscard]] Changes changes() const;
    // When the last was made, in Unix seconds. Zero if that is not known.
    [[nodiscard]] int64_t time() const;

   private:
    friend class Journal;
    const Journal* journal_ = nullptr;
    uint64_t last_ = 0;
    std::vector<CommitId> batches_;  // The newest first.
  };

  // Of two batches with one number, the first stays. Returns the commit that the replica had
  // before each batch, by RocksDB's sequence number of that batch.
  std::map<uint64_t, uint64_t> add_log(std::string_view log);
  // The same for whole records that lay at this offset of a log.
  std::map<uint64_t, uint64_t> add_records(uint64_t offset, std::string_view records);

  // Returns the commit before it, or nothing if the batch is no commit.
  std::optional<uint64_t> add_batch(std::string batch);

  [[nodiscard]] bool has(uint64_t commit) const { return entries_.contains(commit); }
  [[nodiscard]] Lineage lineage(uint64_t commit) const;
  // The last commit that can be reached from any of these.
  [[nodiscard]] uint64_t reach(const std::set<uint64_t>& starts) const;
  // The last commit that a batch says was acknowledged.
  [[nodiscard]] uint64_t last_acknowledged() const;

 private:
  struct Entry {
    uint64_t base = 0;
    std::string batch;
  };
  std::map<uint64_t, Entry> entries_;
};

}  // namespace mendfs
