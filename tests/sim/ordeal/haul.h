#pragma once

#include <map>
#include <set>
#include <string>
#include <vector>

#include "fs/pool/pool.h"

namespace mendfs {

// What can be read of one file.
struct Contents {
  std::string bytes;
  std::set<size_t> unreadable;  // Numbers of blocks.

  [[nodiscard]] size_t blocks() const { return divide_up(bytes.size(), kBlockBytes); }
  // Shorter or empty at the end of the file.
  [[nodiscard]] std::string_view block(size_t number) const;
  // Whether the two can be the same, for all that can be read of both.
  [[nodiscard]] bool fits(const Contents& other) const;
};

// All that a damaged pool yields.
struct Haul {
  struct File {
    std::string path;
    Contents contents;
  };
  using Files = std::map<std::string, File>;  // By the last part of the path, which is unique.
  struct Snapshot {
    Files files;
    bool incomplete = false;
  };
  Files files;
  std::map<std::string, Snapshot> snapshots;
  std::string refusal;   // Why the pool could not be opened, if so.
  bool complete = true;  // Every directory could be listed.

  // What the pool says about it.
  std::string loss;
  bool older = false;
  std::vector<std::string> findings;

  [[nodiscard]] bool names(const std::string& path) const;
};

Contents read_contents(const Tree& tree, InodeId file);
Haul read_haul(const Pool& pool);
// Opens the pool as `mendfs extract` does, and reads it.
Haul extract(const std::vector<std::string>& paths, PoolOptions options);

}  // namespace mendfs
