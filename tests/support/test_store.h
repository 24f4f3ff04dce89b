#pragma once

#include <memory>
#include <string>
#include <vector>

#include "fs/log/store.h"
#include "tests/support/sim_io.h"

namespace mendfs {

struct TestStoreOptions {
  std::string spec = "st:k=4,m=2,alpha=8";
  int disks = 0;  // Zero for as many as the code is wide.
  uint64_t shard_bytes = 64 * kKiB;
  uint64_t disk_bytes = 64 * kGiB;
  bool background = false;  // Otherwise all runs in the test's thread.
  bool fill_by_shard = true;
  MemoryLimit memory;
};

// A formatted, writable Store on simulated disks.
class TestStore {
 public:
  explicit TestStore(TestStoreOptions options = {});

  // Both leave the store closed.
  void close();
  void crash(SimLoss loss = SimLoss::all);
  void open(bool read_only = false);

  std::shared_ptr<SimIo> io = std::make_shared<SimIo>();
  std::vector<std::string> paths;
  std::unique_ptr<Members> members;
  std::unique_ptr<MetaStore> meta;
  std::unique_ptr<Store> store;

 private:
  [[nodiscard]] MembersOptions members_options(bool read_only) const;
  void drop();

  TestStoreOptions options_;
};

}  // namespace mendfs
