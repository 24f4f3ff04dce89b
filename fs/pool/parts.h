#pragma once

#include <atomic>
#include <memory>

#include "base/mutex.h"
#include "fs/jobs/auditor.h"
#include "fs/jobs/context.h"
#include "fs/pool/pool.h"
#include "fs/pool/schedule.h"
#include "fs/pool/upkeep.h"
#include "fs/tree/tree.h"

namespace mendfs {

class Inbox;

// What a mount must do about the kernel's caches. Empty without one.
struct MountHooks {
  std::function<void()> await_mapped_writes;
  // In place of Snapshots::rollback.
  std::function<Snapshot(const std::string& name, const std::string& name_of_present)> roll_back;
};

// What a Pool is made of, for its upkeep and its verbs.
struct Pool::Parts {
  Parts(const std::vector<std::string>& paths, PoolOptions pool_options);
  ~Parts();

  [[nodiscard]] bool writable() const { return writing && meta->writable(); }
  // Throws EROFS on a pool that is read-only, has no quorum, or was salvaged without the user's
  // consent.
  void start_writing() REQUIRES(reshaping);
  void announce(const Event& event);

  const PoolOptions options;
  const std::unique_ptr<Members> members;
  const std::unique_ptr<MetaStore> meta;
  const SalvageReport salvaged;
  Store store;
  Tree tree;
  const std::unique_ptr<Inbox> inbox;
  Logbook logbook;
  Compactor compactor;
  LostStripes lost;
  Auditor auditor;
  Schedule schedule{tree, *options.members.time};
  MountHooks mount;  // Set before any request.

  // Held from checking a change of members or code until it is made.
  Mutex reshaping;
  std::atomic<bool> writing = false;
  std::atomic<bool> loss_accepted = salvaged.summary.empty();
  Mutex announcing;

  Scheduler jobs;
  const JobContext job_context;
  Upkeep upkeep;
};

}  // namespace mendfs
