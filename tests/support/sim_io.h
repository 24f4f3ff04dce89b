#pragma once

#include <cstdint>
#include <functional>
#include <limits>
#include <memory>
#include <string>
#include <vector>

#include "fs/disk/io.h"

namespace mendfs {

// The kinds of backing call, as bits, so that a rule can name several.
enum SimOp : unsigned {
  kSimRead = 1,           // File::read.
  kSimWrite = 2,          // File::write and truncate.
  kSimSyncFile = 4,       // File::sync.
  kSimSyncDirectory = 8,  // Directory::sync.
  kSimName = 16,          // Creating, renaming or removing a name.
  kSimLookup = 32,        // Opening what exists, listing, sizes and free space.
  kSimChange = kSimWrite | kSimSyncFile | kSimSyncDirectory | kSimName,
  kSimAny = kSimChange | kSimRead | kSimLookup,
};

enum class SimFault {
  error,           // Throws EIO. As on Linux, data whose sync failed never becomes durable.
  no_space,        // Throws ENOSPC.
  no_descriptors,  // Throws EMFILE.
  no_memory,       // Throws ENOMEM.
  bad_alloc,       // Throws std::bad_alloc.
  hang,            // Blocks until the rules are cleared, or the disk or the power goes.
  ignored,         // A write or sync reports success and does nothing.
  torn,            // A write reports success, but only its first sectors land.
  misplaced,       // A write reports success, but lands at another offset of the file.
};

struct SimRule {
  std::string disk;  // Empty for every disk.
  unsigned ops = kSimAny;
  std::string name;  // The rule applies to names that contain this.
  SimFault fault = SimFault::error;
  uint64_t skip = 0;  // Matching calls that pass first.
  uint64_t times = std::numeric_limits<uint64_t>::max();
};

// What a power cut does to changes that were not synced.
enum class SimLoss {
  all,
  random,  // Each write is kept, torn or lost. Each directory keeps its first few changes.
  none,    // Only the process dies: the changes stay visible, and stay unsynced.
};

struct SimCounters {
  uint64_t reads = 0;
  uint64_t bytes_read = 0;
  uint64_t bytes_written = 0;
  uint64_t syncs = 0;
  uint64_t changes = 0;  // Calls of any kind in kSimChange.
  uint64_t faults = 0;   // Calls that a rule hit.
};

// Disks in memory, each a directory at an absolute path, that fail on request. Thread-safe.
// It also checks the alignment of direct I/O.
class SimIo : public Io {
 public:
  explicit SimIo(uint64_t seed = 1);
  ~SimIo() override;

  std::string canonical(const std::string& path) override;
  std::shared_ptr<Directory> open_directory(const std::string& path) override;

  // These disks as another process sees them. With `mount` 0 they are local to it. Any other number
  // is a mount of a network filesystem, which locks do not leave. To it, no process has ended.
  std::shared_ptr<Io> seen_from(Host host, int mount);

  // Disks.

  // An empty directory on a device of its own. It hides what was at the path, as a mount does.
  void add_disk(const std::string& path, uint64_t capacity = 64 * kGiB);
  // Adds /disk0, /disk1 and so on, going on from the last call, and returns their paths.
  std::vector<std::string> add_disks(int count, uint64_t capacity = 64 * kGiB);
  void set_capacity(const std::string& disk, uint64_t capacity);
  // Every change then gives EROFS.
  void set_read_only(const std::string& disk, bool read_only = true);
  // The path vanishes, and what was open on the disk gives EIO for good.
  void unplug(const std::string& disk, SimLoss loss = SimLoss::all);
  // Puts the disk that was last unplugged from that path back.
  void plug(const std::string& disk);
  // Removes all in the directory, which stays open and in place.
  void wipe(const std::string& disk);
  void move_disk(const std::string& from, const std::string& to);
  void copy_disk(const std::string& from, const std::string& to);
  // Others take all but this much of the disk, or give back what they took.
  void leave_free(const std::string& disk, uint64_t bytes);

  // Copies.

  // The disks that are plugged in, at one instant, without rules or locks. With `synced_only`, as a
  // power cut would leave them.
  [[nodiscard]] std::shared_ptr<SimIo> snapshot(bool synced_only = false) const;
  // Replaces one name at the top of the disk, or all, with what the snapshot has there.
  void restore(const SimIo& snapshot, const std::string& disk, const std::string& name = "");

  // Faults.

  void add_rule(SimRule rule);
  void clear_rules();
  // All that is open gives EIO for good and loses its locks, and nothing opens until power_on().
  void cut_power(SimLoss loss = SimLoss::all);
  // Also cancels what after_changes() has waiting.
  void power_on();
  [[nodiscard]] bool powered() const;
  // Lets `count` calls in kSimChange pass, and runs `action` once, just before the next.
  void after_changes(uint64_t count, std::function<void()> action);
  void cut_power_after(uint64_t count, SimLoss loss = SimLoss::all);

  // Files, behind the pool's back: no rule or counter applies, and changes are durable at once.

  // The names of all files on the disk that contain `part`, ascending.
  [[nodiscard]] std::vector<std::string> files(const std::string& disk,
                                               const std::string& part = "") const;
  [[nodiscard]] std::string contents(const std::string& disk, const std::string& name) const;
  void set_contents(const std::string& disk, const std::string& name, const std::string& bytes);
  void flip_bit(const std::string& disk, const std::string& name, uint64_t offset, int bit = 0);
  void remove_file(const std::string& disk, const std::string& name);
  [[nodiscard]] uint64_t used_bytes(const std::string& disk) const;

  // Sums the calls on names that contain `part`, on one disk or, if empty, on all.
  [[nodiscard]] SimCounters counters(const std::string& disk = "",
                                     const std::string& part = "") const;
  void reset_counters();

  struct World;

 private:
  std::shared_ptr<World> world_;
};

}  // namespace mendfs
