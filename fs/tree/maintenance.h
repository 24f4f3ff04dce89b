#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <set>
#include <string>
#include <vector>

#include "fs/log/store.h"

// What compaction, conversion and fsck need from the tree. All of it is safe beside a Tree that is
// in use, takes the metadata lock in short holds, and leaves committing to the caller.
// Paths start at the pool's root, without a leading slash: "photos/a.jpg". The root is ".".

namespace mendfs {

// Called between steps, with no lock held, with the work done since the last call. It may sleep or
// throw. Returning false ends the work early, and what was done stays.
using KeepGoing = std::function<bool(uint64_t work)>;

// Appends a sealed stripe's live bytes to the log, as maintenance, and points their extents there,
// so that the stripe dies. Extents that shared bytes still do. Returns the bytes appended, which
// are also the unit of work. Adds the stripes that got them to `targets`. Throws EIO at bytes that
// are lost, and ENOSPC. It applies the setting for compression. To decompress, it uses up the free
// space only if `converting`.
uint64_t relocate(Store& store, StripeId stripe, const KeepGoing& keep_going = {},
                  std::set<StripeId>* targets = nullptr, bool converting = false);

// The same for all bytes but the lost ones, which are ascending. Their extents stay, and give EIO.
uint64_t relocate_around(Store& store, StripeId stripe, const std::vector<Location>& lost);

// These start loading bytes in the order given, up to maintenance_read_ahead(). Neither waits for
// a shard, or fails over damage.
void prefetch_live(Store& store, const std::vector<StripeId>& stripes);
void prefetch_for_maintenance(Store& store, std::span<const Location> locations);
uint64_t maintenance_read_ahead(Store& store);

// The file that has the most of a stripe's first extents, and where those begin in it.
std::pair<InodeId, uint64_t> main_holder(Store& store, StripeId stripe);

// The most that relocate() would append: unlike StripeTable::live_bytes, shared ones count once.
uint64_t distinct_live_bytes(Store& store, StripeId stripe);

// Every name of every file that holds any of these bytes, sorted and without repeats.
std::vector<std::string> paths_touching(Store& store, const std::vector<Location>& locations);

// The same for the files with a range that was never stored, or whose place is lost.
std::vector<std::string> paths_with_gaps(Store& store);

struct TreeProblem {
  std::string what;
  bool repaired = false;
};

struct TreeReport {
  static constexpr size_t kMostListed = 1000;
  uint64_t inodes = 0;
  uint64_t errors = 0;
  uint64_t repaired = 0;
  std::vector<TreeProblem> problems;    // The first kMostListed.
  std::vector<std::string> lost_files;  // With bytes in a stripe that does not exist. Sorted.
};

// Checks entries, link counts, reachability, extents, the reverse index, live bytes and orphans.
// Without `repair` it writes nothing. A repair never turns lost bytes into zeros, and gives files
// without a name one in lost+found.
class TreeCheck {
 public:
  TreeCheck(Store& store, bool repair);
  ~TreeCheck();
  // Checks about a thousand records, with the counts that they hold. False after the last.
  bool step();
  [[nodiscard]] TreeReport report() const;

 private:
  class Checker;
  std::unique_ptr<Checker> checker_;
};

// All steps at once.
TreeReport check_tree(Store& store, bool repair);

}  // namespace mendfs
