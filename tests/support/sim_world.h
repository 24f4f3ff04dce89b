#pragma once

#include <condition_variable>
#include <map>
#include <mutex>
#include <optional>

#include "tests/support/sim_io.h"
#include "tests/support/sim_node.h"

// What SimIo shares with the files and directories that it has opened.

namespace mendfs {

struct SimDisk {
  std::string path;
  uint64_t device = 0;
  uint64_t capacity = 0;
  uint64_t used = 0;
  uint64_t foreign = 0;  // Taken by others.
  bool read_only = false;
  // Rises when the disk or the power goes, which ends all that was opened before.
  uint64_t life = 0;
  SimNode::Ptr root = std::make_shared<SimNode>(true);
  // By directory and mount: the number of sharers, or -1 if exclusive.
  std::map<std::pair<const SimNode*, int>, int> locks;
  std::map<std::string, SimCounters> counters;
};

struct SimIo::World {
  std::mutex mutex;
  std::condition_variable changed;  // Wakes hung calls.
  std::mt19937_64 random;
  std::map<std::string, std::shared_ptr<SimDisk>> disks;
  std::map<std::string, std::shared_ptr<SimDisk>> unplugged;
  std::vector<SimRule> rules;
  uint64_t rules_cleared = 0;
  uint64_t devices = 0;
  int numbered_disks = 0;
  bool powered = true;
  uint64_t changes_until_action = 0;
  std::function<void()> action;
};

// Null if there is no such name below `from`.
SimNode::Ptr sim_find(SimNode::Ptr from, const std::string& name);
// "a/b/c" gives "a/b" and "c".
std::pair<std::string, std::string> sim_split(const std::string& name);
// Takes the world's lock itself.
std::shared_ptr<Directory> sim_open(const std::shared_ptr<SimIo::World>& world,
                                    const std::string& path, int mount = 0);

}  // namespace mendfs
