#pragma once

#include <set>

#include "fs/pool/parts.h"

// Choosing who takes over from a disk.

namespace mendfs {

// With neither a directory nor a spare, the shards go into the free space of the other disks.
struct Replacement {
  DiskId old{};
  std::string directory;
  DiskId spare{};
};

struct Replacements {
  std::vector<Replacement> steps;
  std::string obstacle;  // Why some missing disk has no step.
};

// Gives each of those missing disks one of the directories, else a spare, else free space. Changes
// nothing. Throws if the directories, which are canonical, cannot be used.
Replacements choose_replacements(Pool::Parts& pool, const std::vector<std::string>& onto,
                                 const std::set<DiskId>& disks) REQUIRES(pool.reshaping);
// The bytes of those disks' shards that would find no room. For a user, also the reserved bytes
// that would lose theirs: only redundancy comes before those.
uint64_t bytes_without_room(Pool::Parts& pool, const std::vector<Replacement>& steps,
                            Purpose purpose) REQUIRES(pool.reshaping);
// Marks the old disks as leaving, which is all that the restore job needs.
void replace_disks(Pool::Parts& pool, const std::vector<Replacement>& steps,
                   Departure departure = Departure::asked) REQUIRES(pool.reshaping);

}  // namespace mendfs
