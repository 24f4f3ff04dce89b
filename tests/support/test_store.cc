#include "tests/support/test_store.h"

#include <utility>

#include "fs/disk/label.h"
#include "tests/support/sim_clock.h"

namespace mendfs {

TestStore::TestStore(TestStoreOptions options) : options_(std::move(options)) {
  const auto code = Code::from_spec(options_.spec);
  paths = io->add_disks(options_.disks != 0 ? options_.disks : code->n(), options_.disk_bytes);
  members = Members::create(paths, members_options(false));
  meta = MetaStore::create(*members, code->tolerates() + 1);
  if (options_.fill_by_shard) members->add_read_feature(kFillByShardFeature);
  Store::format(*meta, *code, options_.shard_bytes);
  store = std::make_unique<Store>(*members, *meta, StoreOptions{options_.background});
  store->start_writing();
}

MembersOptions TestStore::members_options(bool read_only) const {
  MembersOptions chosen{.io = io,
                        .disk = {.run_inline = !options_.background},
                        .memory = options_.memory,
                        .read_only = read_only};
  // On a busy machine, a test's stream would otherwise count as a trickle.
  if (!options_.background) chosen.time = std::make_shared<SimClock>();
  return chosen;
}

void TestStore::drop() {
  store.reset();
  meta.reset();
  members.reset();
}

void TestStore::close() {
  store->close();
  drop();
}

void TestStore::crash(SimLoss loss) {
  io->cut_power(loss);
  drop();
  io->power_on();
}

void TestStore::open(bool read_only) {
  members = Members::open(paths, members_options(read_only));
  meta = MetaStore::open(*members);
  store = std::make_unique<Store>(*members, *meta, StoreOptions{options_.background});
  if (read_only) return;
  meta->start_writing();
  store->start_writing();
}

}  // namespace mendfs
