#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/error.h"
#include "fs/disk/members.h"

// Small pieces of backing I/O that the replicas and the checkpoints share.

namespace mendfs {

using Disks = std::vector<std::shared_ptr<Disk>>;

Disks online_disks(const Members& members);
// Those that take new data, or at least metadata.
Disks active_disks(const Members& members);
// Those of them that are no SSDs.
Disks shard_disks(const Members& members);

// Runs the task on the disk's thread. It must own all that it touches.
template <typename Task>
auto ask_disk(Disk& disk, Task task) {
  const auto result = std::make_shared<decltype(task(std::declval<Directory&>()))>();
  disk.submit(Priority::foreground,
              [result, task = std::move(task)](Directory& directory) { *result = task(directory); })
      .wait();
  return std::move(*result);
}

// Runs the task on all disks side by side, and takes those on which it fails out of the list.
// Returns one of their errors. A shortage in this process is thrown instead.
std::optional<Error> run_on_each(Disks& disks, const std::function<void(Directory&)>& task);

// Reads up to `length` bytes at any offset.
std::string read_range(File& file, uint64_t offset, uint64_t length);
// Nothing if there is no such file.
std::optional<std::string> read_small_file(Directory& directory, const std::string& name,
                                           uint64_t most_bytes, Caching caching);
// Empty if there is no such directory.
std::vector<DirectoryEntry> list_if_there(Directory& directory, const std::string& name);

// Call in a handler that is about to blame a disk.
inline void rethrow_shortage(const Error& error) {
  if (is_shortage(error.code())) throw error;
}

}  // namespace mendfs
