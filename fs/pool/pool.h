#pragma once

#include <chrono>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "fs/jobs/event.h"
#include "fs/log/store.h"
#include "fs/salvage/salvage.h"
#include "fs/tree/tree.h"

namespace mendfs {

struct CreateOptions {
  MembersOptions members;
  std::string spec;  // Empty for the default code of this many directories and this parity.
  int parity = 0;    // Zero for the default.
  uint64_t shard_bytes = Store::kDefaultShardBytes;
  std::vector<std::string> ssds;   // More directories, for the metadata alone.
  std::vector<KeySlot> key_slots;  // They wrap members.keys, which make the pool an encrypted one.
  Compression compression;
};

struct CreatedPool {
  std::shared_ptr<const Code> code;
  std::vector<std::string> paths;  // Canonical.
  std::vector<std::string> ssds;
  uint64_t usable_bytes = 0;
  std::vector<std::string> warnings;  // Sentences, such as for directories on one device.
};

struct PoolOptions {
  MembersOptions members;
  TreeOptions tree;
  // Commits, probes and jobs get threads of their own. Without it all work is done in the caller's
  // thread, by tick() and serve(): a simulation also sets members.disk.run_inline.
  bool background = true;
  // Heals, compacts and resumes jobs unasked, as a mounted pool should. Without it nothing is
  // written until a request that changes the pool has been accepted.
  bool upkeep = true;
  // Opens the pool although more disks are missing than it tolerates, to save what is left.
  bool accept_loss = false;
  // Opens the pool although its metadata is old or has gaps, and shows what is left. It stays
  // read-only until fsck has made that state the pool.
  bool salvage = false;
  // Reads all the metadata first. Without it, a gap may show only as EIO.
  bool thorough = false;
  // Refuses the pool unless its labels have this stamp, and so no writer has opened it since.
  std::optional<Stamp> expected_stamp;
  // A disk that is gone for this long is rebuilt onto a spare or into free space. Empty for never.
  std::optional<std::chrono::seconds> grace = std::chrono::minutes(15);
  std::chrono::milliseconds probe_interval{std::chrono::seconds(2)};
  // Called from the pool's threads, one event at a time. It must not block, or call the pool.
  std::function<void(const Event&)> on_event;
};

// All layers of one open pool, and its jobs. Requests go through serve() in service.h. Thread-safe.
class Pool {
 public:
  // Leaves the new pool closed. When it throws, it leaves nothing behind.
  static CreatedPool create(const std::vector<std::string>& paths, const CreateOptions& options);
  // With more disks missing than the pool tolerates, throws ENXIO, lists them and writes nothing.
  static std::unique_ptr<Pool> open(const std::vector<std::string>& paths, PoolOptions options);

  // Stops the threads and the jobs, so that each serve() that waits for one returns. Files still
  // work. The next open with upkeep resumes the jobs.
  void stop();
  // Stops, and makes all durable. The disks are free once the Pool is destroyed.
  void close();
  // Without close(), destruction is a crash.
  ~Pool();

  [[nodiscard]] Members& members() const;
  [[nodiscard]] MetaStore& meta() const;
  [[nodiscard]] Store& store() const;
  [[nodiscard]] Tree& tree() const;
  // What the metadata has lost, and how old it is. Empty unless it was salvaged.
  [[nodiscard]] const SalvageReport& salvaged() const;
  // False if opened read-only, and without a quorum until a rebuild is accepted.
  [[nodiscard]] bool writable() const;

  // For a pool without background threads: probes the disks, does the upkeep that is due, and takes
  // one step (about one stripe) of the most urgent job or of compaction. It may commit. False once
  // there is nothing left to do, so `while (pool.tick()) {}` settles the pool. A step that fails
  // ends its job, and is not thrown.
  bool tick();

  struct Parts;  // For fs/pool and fs/control alone.
  [[nodiscard]] Parts& parts() const { return *parts_; }

 private:
  explicit Pool(std::unique_ptr<Parts> parts);
  std::unique_ptr<Parts> parts_;
};

}  // namespace mendfs
