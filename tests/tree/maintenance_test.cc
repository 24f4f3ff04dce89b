#include <atomic>
#include <thread>

#include "fs/tree/extents.h"
#include "tests/tree/fixture.h"

namespace mendfs {
namespace {

using Paths = std::vector<std::string>;

class Maintenance : public TreeTest {
 protected:
  using TreeTest::TreeTest;
  Extent first_extent(InodeId id) { return find_extents(View(*pool.meta), id, 0, kGiB).at(0); }
};

TEST_F(Maintenance, RelocationKeepsSharedBytesShared) {
  const std::string bytes = noise(100'000);
  const InodeId original = put("original", bytes);
  const InodeId copy = make(kRootInode, "copy");
  tree->clone(original, {10'000, 80'000}, copy, 0);
  tree->set_attributes(original, {.size = 50'000});
  EXPECT_EQ(distinct_live_bytes(*pool.store, first_extent(copy).location.stripe), 90'000U);
  EXPECT_EQ(relocate_all(), 90'000U);
  EXPECT_EQ(relocate_all(), 90'000U);
  EXPECT_TRUE(contents(original) == bytes.substr(0, 50'000));
  EXPECT_TRUE(contents(copy) == bytes.substr(10'000, 80'000));
  expect_sound();
}

TEST_F(Maintenance, RelocationKeepsWhatIsWrittenAndCopiedBetweenItsSteps) {
  const InodeId id = put_fragments("file", 3 * kStepRecords);
  const InodeId copy = make(kRootInode, "copy");
  std::string expected = contents(id);
  std::string copied;
  const StripeId stripe = first_extent(id).location.stripe;
  pool.store->log().flush();
  int steps = 0;
  relocate(*pool.store, stripe, [&](uint64_t) {
    if (++steps > 1) return true;
    tree->clone(id, {0, kGiB}, copy, 0);
    copied = expected;
    tree->write(id, 2040, as_bytes("overwritten across the step"));
    expected.replace(2040, 27, "overwritten across the step");
    return true;
  });
  EXPECT_GT(steps, 2);
  EXPECT_EQ(distinct_live_bytes(*pool.store, stripe), 0U);
  EXPECT_TRUE(contents(id) == expected && contents(copy) == copied);
  expect_sound();
}

TEST_F(Maintenance, DamageIsTracedToEveryName) {
  const InodeId dir = make(kRootInode, "dir", S_IFDIR);
  put("before", "aaaa");
  const InodeId hit = put("hit", "bbbb", dir);
  put("after", "cccc");
  tree->link(hit, kRootInode, "link");
  tree->clone(hit, {3, 1}, make(dir, "copy"), 0);
  Location damage = first_extent(hit).location;
  EXPECT_EQ(paths_touching(*pool.store, {damage}), (Paths{"dir/copy", "dir/hit", "link"}));
  damage.length = 3;
  EXPECT_EQ(paths_touching(*pool.store, {damage}), (Paths{"dir/hit", "link"}));
}

class Check : public Maintenance {
 protected:
  Check() {
    tree->set_xattr(file, "user.a", "b");
    pool.store->log().flush();
  }

  // The damage is found, left alone without repair, and gone after one.
  void expect_mended(const std::function<void(Txn&)>& damage) {
    {
      Txn txn(*pool.meta);
      damage(txn);
    }
    const TreeReport found = check_tree(*pool.store, false);
    EXPECT_GT(found.errors, 0U);
    EXPECT_EQ(check_tree(*pool.store, false).errors, found.errors);
    const TreeReport mended = check_tree(*pool.store, true);
    EXPECT_GT(mended.repaired, 0U);
    EXPECT_EQ(mended.repaired, mended.errors);
    expect_sound();
  }

  const InodeId dir = make(kRootInode, "dir", S_IFDIR);
  const InodeId sub = make(dir, "sub", S_IFDIR);
  const InodeId file = put("file", "contents", sub);
  const Entry entry = find_entry(View(*pool.meta), sub, "file").value();
  const Extent extent = first_extent(file);
};

TEST_F(Check, MendsEveryCountInAnInode) {
  const std::vector<std::pair<InodeId, void (*)(Inode&)>> damages{
      {file, [](Inode& inode) { inode.links = 0; }},
      {file, [](Inode& inode) { inode.links = 5; }},
      {file, [](Inode& inode) { inode.stored_bytes = 1; }},
      {file, [](Inode& inode) { inode.xattr_name_bytes = 0; }},
      {dir, [](Inode& inode) { inode.links = 2; }},
      {dir, [](Inode& inode) { inode.size = 0; }},
      {sub, [](Inode& inode) { inode.parent = kRootInode; }},
      {sub, [](Inode& inode) { inode.next_cookie = kFirstCookie; }}};
  for (const auto& damage : damages) {
    const std::string key = key_of(Table::inode, damage.first);
    const auto before = View(*pool.meta).get(key);
    expect_mended([&](Txn& txn) {
      Inode inode = load_inode(txn, damage.first);
      damage.second(inode);
      save_inode(txn, inode);
    });
    EXPECT_EQ(View(*pool.meta).get(key), before);
  }
}

TEST_F(Check, RestoresWhatFollowsFromOtherRecords) {
  for (const std::string& key : {cookie_key(sub, entry.cookie), back_link_key(entry),
                                 reverse_key(extent), key_of(Table::inode, kRootInode)}) {
    expect_mended([&](Txn& txn) { txn.erase(key); });
  }
  expect_mended([&](Txn& txn) { txn.put(reverse_key(extent), "\xff"); });
  expect_mended([&](Txn& txn) { pool.store->log().retain(txn, extent.location); });
  expect_mended([&](Txn& txn) { pool.store->log().release(txn, extent.clip(0, 3).location); });
  expect_mended([&](Txn& txn) { save_totals(txn, {2, 99}); });
  EXPECT_EQ(contents(tree->resolve("dir/sub/file").value().id), "contents");
}

TEST_F(Check, DropsStrayRecords) {
  const InodeId nobody{77};
  expect_mended([&](Txn& txn) { save_entry(txn, {dir, "ghost", 50, nobody, S_IFREG}); });
  expect_mended([&](Txn& txn) { save_entry(txn, {sub, "twice", 50, dir, S_IFDIR}); });
  expect_mended([&](Txn& txn) { save_extent(txn, {nobody, 0, extent.location}); });
  expect_mended([&](Txn& txn) { txn.put(xattr_key(nobody, "user.a"), ""); });
  expect_mended([&](Txn& txn) { txn.put(key_of(Table::orphan, file), ""); });
  EXPECT_EQ(contents(tree->resolve("dir/sub/file").value().id), "contents");
}

TEST_F(Check, GivesANameToWhatIsCutOff) {
  expect_mended([&](Txn& txn) {
    Entry name = find_entry(txn, kRootInode, "dir").value();
    erase_entry(txn, name);
    save_entry(txn, {sub, "loop", 50, dir, S_IFDIR});
  });
  EXPECT_EQ(paths_touching(*pool.store, {extent.location}), Paths{"lost+found/#2/sub/file"});
  expect_mended([&](Txn& txn) { txn.erase(entry_key(sub, "file")); });
  EXPECT_EQ(contents(tree->resolve("lost+found/#4").value().id), "contents");
}

TEST_F(Check, NeverTurnsLostBytesIntoZeros) {
  {
    Txn txn(*pool.meta);
    erase_extent(txn, extent);
    save_extent(txn, {file, 0, {StripeId{999}, 0, extent.location.length}});
  }
  const TreeReport report = check_tree(*pool.store, true);
  EXPECT_GT(report.errors, report.repaired);
  EXPECT_EQ(report.lost_files, Paths{"dir/sub/file"});
  EXPECT_ERRNO(EIO, contents(file));
  tree->unlink(sub, "file");
  expect_sound();
}

class Concurrency : public Maintenance {
 protected:
  Concurrency() : Maintenance({.background = true}) {}

  void churn(const std::string& name, uint64_t seed) {
    std::mt19937_64 own(seed);
    const InodeId dir = make(kRootInode, name, S_IFDIR);
    std::string expected(200'000, 'e');
    const InodeId id = put("file", expected, dir);
    for (int i = 0; i < 150; ++i) {
      const std::string data(as_text(random_bytes(own, 1 + own() % 20'000)));
      const size_t offset = own() % (expected.size() - data.size());
      tree->write(id, offset, as_bytes(data));
      expected.replace(offset, data.size(), data);
      const InodeId copy = make(dir, "new");
      tree->clone(id, {0, kGiB}, copy, 0);
      tree->rename(dir, "new", dir, "copy");
      ASSERT_TRUE(contents(copy) == expected);
    }
  }
};

TEST_F(Concurrency, RelocationAndChecksRunBesideWriters) {
  std::atomic<int> running = 2;
  std::vector<std::jthread> writers;
  for (const char* name : {"one", "two"}) {
    writers.emplace_back([&, name, seed = random()] {
      churn(name, seed);
      --running;
    });
  }
  while (running > 0) {
    relocate_all();
    EXPECT_EQ(check_tree(*pool.store, true).errors, 0U);
  }
  expect_sound();
}

class LongStripes : public TreeTest {
 protected:
  LongStripes() : TreeTest({.spec = "rs:k=2,m=1", .shard_bytes = kMiB}) {}
};

TEST_F(LongStripes, RelocationTakesStepsOfAWholeAppend) {
  const std::string bytes = noise(2 * StripeLog::kMaxAppendBytes);
  const InodeId id = put("file", bytes);
  EXPECT_EQ(relocate_all(), bytes.size());
  EXPECT_TRUE(contents(id) == bytes);
}

}  // namespace
}  // namespace mendfs
