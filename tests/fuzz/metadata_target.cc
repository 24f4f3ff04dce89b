// An input is a list of records, each a key and a value as strings, that are put over a pool's own.

#include <sys/stat.h>

#include <array>
#include <map>

#include "fs/jobs/history.h"
#include "fs/meta/commit_record.h"
#include "fs/meta/keys.h"
#include "fs/tree/history/snapshots.h"
#include "fs/tree/maintenance.h"
#include "fs/tree/tree.h"
#include "tests/fuzz/targets.h"
#include "tests/support/sim_io.h"

namespace mendfs {
namespace {

using Records = std::map<std::string, std::string>;

constexpr uint64_t kShardBytes = 16 * kKiB;
constexpr uint64_t kInodes = 4;

void populate(Tree& tree) {
  const InodeId directory = tree.make(kRootInode, "d", {S_IFDIR | 0755}).id;
  const InodeId file = tree.make(directory, "f", {S_IFREG | 0644}).id;
  tree.make(kRootInode, "l", {.mode = S_IFLNK | 0777, .target = "d/f"});
  tree.link(file, kRootInode, "g");
  tree.set_xattr(file, "user.a", "b");
  tree.write(file, 0, as_bytes(std::string(2 * kShardBytes + 10, 'x')));
  tree.snapshots().create("s");
  tree.write(file, 5, as_bytes("y"));
  tree.rename(kRootInode, "g", directory, "h");
  tree.set_compression({Method::zstd});
  tree.write(file, 100, as_bytes(std::string(1024, 'y')));
  tree.punch(file, {200, 10});
  tree.store().mender().count_damage(DiskId{1});
  Logbook logbook(tree.store());
  logbook.record({1, 2, 2});
  logbook.save();
  tree.sync();
}

struct Subject {
  Subject() {
    const auto io = std::make_shared<SimIo>();
    members = Members::create(io->add_disks(3), {.io = io, .disk = {.run_inline = true}});
    meta = MetaStore::create(*members, 2);
    Store::format(*meta, *Code::from_spec("rs:k=2,m=1"), kShardBytes);
    Tree::format(*meta, 0, 0);
    Store store(*members, *meta, {.background = false});
    store.start_writing();
    Tree tree(store);
    tree.start_writing();
    populate(tree);
    View(*meta).scan("", "", [&](std::string_view key, std::string_view value) {
      return records.emplace(key, value).second;
    });
  }

  // Puts back what these replaced.
  void undo(const Records& changes) const {
    Txn txn(*meta);
    for (const auto& [key, value] : changes) {
      if (records.contains(key)) {
        txn.put(key, records.at(key));
      } else {
        txn.erase(key);
      }
    }
  }

  std::unique_ptr<Members> members;
  std::unique_ptr<MetaStore> meta;
  Records records;
};

const Subject& subject() {
  static const Subject made;
  return made;
}

// Goes on after a refusal, so that one bad record does not hide the code behind the others.
void try_to(const std::function<void()>& use, int& refusals) {
  try {
    use();
  } catch (const Error&) {
    ++refusals;
  }
}

void use_inode(const Tree& tree, InodeId id) {
  const uint32_t mode = tree.attributes(id).mode;
  for (const std::string& name : tree.list_xattrs(id)) (void)tree.get_xattr(id, name);
  if (S_ISLNK(mode)) (void)tree.read_link(id);
  if (S_ISDIR(mode)) {
    for (const ListedEntry& entry : tree.list(id, 0, 100)) (void)tree.lookup(id, entry.name);
  }
  if (!S_ISREG(mode)) return;
  std::array<uint8_t, 3 * kShardBytes> bytes{};
  (void)tree.next_data(id, 0);
  (void)tree.read(id, 0, bytes);
}

void use_stripes(Store& store) {
  (void)store.table().census();
  (void)store.log().space();
  (void)store.mender().check_counters(false);
  for (const StripeUse& use : store.table().stripes({}, 10)) {
    (void)store.mender().verify(use.stripe.id, false);
    paths_touching(store, {{use.stripe.id, 0, use.stripe.length}});
  }
}

void use_pool(const Subject& pool, int& refusals) {
  Store store(*pool.members, *pool.meta, {.background = false});
  const Tree tree(store);
  try_to([&] { const Logbook logbook(store); }, refusals);
  try_to([&] { use_stripes(store); }, refusals);
  try_to([&] { check_tree(store, false); }, refusals);
  try_to([&] { (void)tree.snapshots().space(); }, refusals);
  for (uint64_t id = 1; id <= kInodes; ++id) {
    try_to([&] { use_inode(tree, InodeId{id}); }, refusals);
    try_to([&] { use_inode(tree, id_under(1, id)); }, refusals);
  }
  try_to([&] { use_inode(tree, kSnapshotsInode); }, refusals);
}

}  // namespace

void parse_metadata(std::string_view input) {
  Records changes;
  for (Decoder in(input, "input"); !in.done();) {
    const std::string key(in.string());
    in.expect(!key.empty() && key.size() <= kMostKeyBytes && !in_commit_table(key));
    changes[key] = in.string();
  }
  const Subject& pool = subject();
  {
    Txn txn(*pool.meta);
    for (const auto& [key, value] : changes) txn.put(key, value);
  }
  int refusals = 0;
  try_to([&] { use_pool(pool, refusals); }, refusals);
  pool.undo(changes);
  if (refusals > 0) fail(EIO, "the metadata was refused");
}

std::vector<std::string> metadata_samples() {
  std::vector<std::string> samples;
  for (const auto& [key, value] : subject().records) {
    samples.push_back(Encoder().string(key).string(value).take());
  }
  return samples;
}

}  // namespace mendfs
