#include "fs/tree/history/snapshots.h"

#include <map>

#include "fs/tree/history/changes.h"
#include "fs/tree/history/versions.h"
#include "fs/tree/order.h"
#include "fs/tree/state.h"
#include "tests/tree/fixture.h"

namespace mendfs {
namespace {

class Snapshotted : public TreeTest {
 protected:
  // All that a user can see of each file, by path.
  using Picture = std::map<std::string, std::string>;

  Snapshots& snapshots() { return tree->snapshots(); }
  InodeId at(const std::string& path) { return tree->resolve(path).value_or(Attributes{}).id; }
  Picture picture_of(const std::string& snapshot) { return picture(at(".snapshots/" + snapshot)); }

  Picture picture(InodeId root = kRootInode) {
    Picture all;
    draw(root, ".", all);
    return all;
  }

  void draw(InodeId id, const std::string& path, Picture& all) {
    const Attributes a = tree->attributes(id);
    std::string& text = all[path];
    text = fmt::format("{:o} {} {} {} {} {} {} {}", a.mode, a.links, a.size, a.stored_bytes,
                       a.atime.seconds, a.mtime.seconds, a.ctime.seconds,
                       tree->birth_time(id).value_or(Timestamp{-1}).seconds);
    for (const std::string& name : tree->list_xattrs(id))
      text += fmt::format(" {}={}", name, tree->get_xattr(id, name).value_or("?"));
    if (S_ISREG(a.mode)) {
      text += fmt::format(" {:x}", checksum(as_bytes(contents(id))));
      uint64_t data = 0;
      for (auto run = tree->next_data(id, 0); run;
           run = tree->next_data(id, run->offset + run->length))
        data += run->length;
      EXPECT_EQ(data, a.stored_bytes) << path;
    }
    if (!S_ISDIR(a.mode)) return;
    for (uint64_t cookie = 2;;) {
      const std::vector<ListedEntry> entries = tree->list(id, cookie, 5);
      if (entries.empty()) return;
      for (const ListedEntry& entry : entries) {
        EXPECT_EQ(tree->lookup(id, entry.name).value_or(Attributes{}).id, entry.attributes.id);
        draw(entry.attributes.id, path + "/" + entry.name, all);
      }
      cookie = entries.back().cookie;
    }
  }

  void tidy_up() {
    while (snapshots().tidy()) {
    }
  }

  size_t records_in(Table table) {
    return read_records(View(*pool.meta), key_in(table).take(), {}, SIZE_MAX).size();
  }

  uint64_t stored_bytes() {
    pool.store->log().flush();
    uint64_t bytes = 0;
    for (const StripeUse& use : pool.store->table().stripes({}, SIZE_MAX))
      bytes += distinct_live_bytes(*pool.store, use.stripe.id);
    return bytes;
  }

  // One of few names, so that changes meet. Many fail, as they would for a user.
  void change_something(const std::string& some_snapshot) {
    const auto directory = [&] {
      const InodeId id = at(std::array{"", "a", "b", "a/b"}.at(below(4)));
      return id == InodeId{} ? kRootInode : id;
    };
    const auto name = [&] { return std::string(1, static_cast<char>('a' + below(6))); };
    const auto file = [&](InodeId in) {
      return tree->lookup(in, name()).value_or(Attributes{}).id;
    };
    const auto offset = [&] { return below(20'000); };
    const std::vector<std::function<void()>> changes = {
        [&] { make(directory(), name(), below(3) == 0 ? S_IFDIR : S_IFREG); },
        [&] { put(name(), noise(1 + offset()), directory()); },
        [&] { tree->write(file(directory()), offset(), as_bytes(noise(1 + below(3000)))); },
        [&] { tree->write(file(kRootInode), offset(), as_bytes(noise(1 + below(300)))); },
        [&] {
          tree->punch(file(directory()), {offset(), below(5000)});
        },
        [&] { tree->set_attributes(file(directory()), {.size = offset()}); },
        [&] {
          tree->clone(file(directory()), {offset(), offset()}, file(directory()), offset());
        },
        [&] {
          tree->clone(file(at(some_snapshot)), {0, offset()}, file(directory()), offset());
        },
        [&] { tree->link(file(directory()), directory(), name()); },
        [&] { tree->rename(directory(), name(), directory(), name()); },
        [&] { tree->unlink(directory(), name()); },
        [&] { tree->remove_directory(directory(), name()); },
        [&] { tree->set_xattr(file(directory()), "user." + name(), name()); },
        [&] { tree->remove_xattr(file(directory()), "user." + name()); },
        [&] { tree->note_access(file(directory()), AtimeRule::always); },
    };
    const int error = error_of(changes.at(below(changes.size())));
    EXPECT_NE(error, EIO);
    EXPECT_NE(error, EROFS);
  }

  // The changes must turn each file of one snapshot into that of the other.
  void expect_changes_lead(const Snapshot& from, const Snapshot& to) {
    std::map<uint64_t, std::string> files;
    const auto apply = [&](const Interval& interval, uint32_t number) {
      for_each_change(*pool.meta, interval, Table::inode, {}, [&](const RecordChange& change) {
        const uint64_t id = id_in_key(change.key);
        const Inode inode = change.after ? decode_inode(InodeId{id}, *change.after) : Inode{};
        if (!inode.is_file()) return files.erase(id) <= 1;
        const std::string bytes = contents(id_under(number, id));
        std::string& file = files[id];
        file.resize(inode.size);
        for (uint64_t start = 0; start < inode.size;) {
          const ContentChanges step = content_changes(View(*pool.meta), interval, inode, start);
          for (const FileRange hole : step.punched)
            file.replace(hole.offset, hole.length, hole.length, '\0');
          for (const Extent& run : step.written)
            file.replace(run.start, run.size(), bytes, run.start, run.size());
          start = step.end;
        }
        return true;
      });
    };
    apply({.to = from}, from.number);
    apply({.from = from, .to = to}, to.number);
    const auto stepwise = std::exchange(files, {});
    apply({.to = to}, to.number);
    EXPECT_TRUE(stepwise == files) << from.name << " to " << to.name;
  }
};

TEST_F(Snapshotted, EachShowsItsMomentThroughChangesMovesDeletesAndRollbacks) {
  std::map<std::string, Picture> pictures;
  const auto any = [&] {
    return std::next(pictures.begin(), static_cast<int>(below(pictures.size())));
  };
  for (int round = 0; round < 120 && !HasFailure(); ++round) {
    const std::string source = pictures.empty() ? "" : ".snapshots/" + any()->first;
    for (uint64_t left = below(60); left > 0; --left) change_something(source);
    const std::string name = std::to_string(round);
    const uint64_t choice = below(10);
    if (pictures.size() < 2 || (choice < 4 && pictures.size() < 7)) {
      pictures[name] = picture();
      snapshots().create(name);
    } else if (choice < 7) {
      snapshots().remove(pictures.extract(any()).key());
      if (below(2) == 0) tidy_up();
    } else if (choice == 7) {
      const std::string target = any()->first;
      pictures[name] = picture();
      snapshots().rollback(target, name);
      EXPECT_EQ(picture(), pictures[target]);
    } else if (choice == 8) {
      const uint64_t before = stored_bytes();
      EXPECT_EQ(relocate_all(), before);
      EXPECT_EQ(stored_bytes(), before);
    } else {
      tree->sync();
      crash();
    }
    if (below(3) == 0) snapshots().tidy();
    for (const auto& [each, expected] : pictures) EXPECT_EQ(picture_of(each), expected) << each;
    const std::vector<Snapshot> all = snapshots().list();
    const uint64_t first = below(all.size());
    if (first + 1 < all.size())
      expect_changes_lead(all[first], all[first + 1 + below(all.size() - first - 1)]);
    if (round % 4 == 0) expect_sound();
  }

  // What list says is what a delete frees, and the last leaves nothing behind.
  tidy_up();
  const uint64_t without = stored_bytes() - snapshots().space().held;
  while (!pictures.empty()) {
    const Snapshot victim = snapshots().find(pictures.extract(any()).key());
    const uint64_t expected = stored_bytes() - snapshots().space().unique.at(victim.number);
    snapshots().remove(victim.name);
    tidy_up();
    EXPECT_EQ(stored_bytes(), expected);
  }
  EXPECT_EQ(stored_bytes(), without);
  EXPECT_EQ(snapshots().held_bytes(), 0U);
  for (const Table table : {Table::version, Table::change, Table::dead_extent, Table::snapshot})
    EXPECT_EQ(records_in(table), 0U);
  expect_sound();
}

TEST_F(Snapshotted, AreReadOnlyAndUnlistedAndAppearWithTheFirst) {
  const InodeId live = put("f", "old");
  EXPECT_FALSE(tree->lookup(kRootInode, ".snapshots"));
  snapshots().create("s");
  EXPECT_ERRNO(EEXIST, snapshots().create("s"));
  EXPECT_ERRNO(EINVAL, snapshots().create("a/b"));
  EXPECT_EQ(tree->list(kRootInode, 2, 9).size(), 1U);
  EXPECT_EQ(tree->list(kSnapshotsInode, 2, 9).at(0).name, "s");
  EXPECT_EQ(at(".snapshots/s/../.."), kRootInode);
  const InodeId file = at(".snapshots/s/f");
  EXPECT_NE(file, live);
  EXPECT_ERRNO(EROFS, tree->write(file, 0, as_bytes("x")));
  EXPECT_ERRNO(EROFS, tree->set_attributes(file, {.size = 0}));
  EXPECT_ERRNO(EROFS, tree->rename(at(".snapshots/s"), "f", kRootInode, "g"));
  EXPECT_ERRNO(EROFS, tree->rename(kRootInode, "f", kRootInode, ".snapshots"));
  EXPECT_ERRNO(EROFS, make(kSnapshotsInode, "t", S_IFDIR));
  EXPECT_ERRNO(EXDEV, tree->link(file, kRootInode, "g"));

  tree->note_access(live, AtimeRule::always);
  EXPECT_FALSE(snapshots().has_changed());
  tree->write(live, 0, as_bytes("new"));
  EXPECT_TRUE(snapshots().has_changed());
  {
    const auto held = snapshots().hold("s");
    EXPECT_ERRNO(EBUSY, snapshots().remove("s"));
  }
  snapshots().remove("s");
  EXPECT_ERRNO(ESTALE, contents(file));
}

TEST_F(Snapshotted, NamesThatComeAndGoLeaveNoRecords) {
  snapshots().create("kept");
  for (int round = 0; round < 5; ++round) {
    put(fmt::format("{}", round), "bytes");
    snapshots().create("passing");
    tree->unlink(kRootInode, fmt::format("{}", round));
    put("temporary", "bytes");
    tree->unlink(kRootInode, "temporary");
    snapshots().remove("passing");
    tidy_up();
  }
  EXPECT_EQ(records_in(Table::version), 1U);  // The root's times.
  EXPECT_EQ(records_in(Table::dead_extent), 0U);
}

TEST_F(Snapshotted, LongFilesAndCellBordersSurviveARollbackThatCrashes) {
  const InodeId fragments = put_fragments("fragments", 2500);
  const InodeId far = make(kRootInode, "far");
  tree->write(far, kDeadCellBytes - 100, as_bytes(noise(200)));
  for (int i = 0; i < 300; ++i) put(std::to_string(i), "x");
  const Picture before = picture();
  const Snapshot target = snapshots().create("before");
  for (size_t i = 0; i < 2500; i += 2) tree->write(fragments, 2 * i, as_bytes("yy"));
  tree->unlink(kRootInode, "far");
  for (int i = 0; i < 300; ++i)
    tree->rename(kRootInode, std::to_string(i), kRootInode, fmt::format("r{}", i));
  const Picture after = picture();
  expect_changes_lead(target, snapshots().create("after"));

  // As rollback() begins, and then only some of its steps.
  {
    Txn txn(*pool.meta);
    Line line = load_line(txn, kOwnLine);
    line.restoring = true;
    line.target = target.number;
    save_line(txn, line);
  }
  for (const int steps : {9, 14, 25}) {
    {
      Tree::State state(*pool.store, {});
      Restorer restorer(state, kOwnLine);
      for (int step = 0; step < steps; ++step) ASSERT_TRUE(restorer.step());
    }
    expect_sound();
  }
  tree->sync();
  crash(true);
  EXPECT_EQ(picture(), before);
  crash();
  EXPECT_FALSE(load_line(View(*pool.meta), kOwnLine).restoring);
  EXPECT_EQ(picture(), before);
  EXPECT_EQ(picture_of("after"), after);
  expect_sound();
}

TEST_F(Snapshotted, OrderingMovesBytesOnceAndIsNoChange) {
  const InodeId file = make(kRootInode, "f");
  for (uint64_t i = 0; i < 64; ++i) tree->write(file, i * 37 % 64 * 100, as_bytes(noise(100)));
  const Picture before = picture();
  const Snapshot first = snapshots().create("s");
  uint64_t moved = 0;
  for (Ordering ordering(*pool.store, file, 0); !ordering.done();) moved += ordering.step();
  EXPECT_EQ(moved, 6400U);
  EXPECT_EQ(stored_bytes(), 6400U);
  EXPECT_FALSE(snapshots().has_changed());
  EXPECT_EQ(picture_of("s"), before);
  const View view(*pool.meta);
  EXPECT_TRUE(content_changes(view, {.from = first}, load_inode(view, file), 0).written.empty());
}

TEST_F(Snapshotted, TheCheckNamesTheirFilesAndNoLostExtentReadsAsZeros) {
  const InodeId file = put("f", noise(1000));
  const Snapshot snapshot = snapshots().create("s");
  tree->unlink(kRootInode, "f");
  const Extent dead = TreeView(View(*pool.meta), snapshot).extents(file, 0, 1).extents.at(0);
  EXPECT_EQ(paths_touching(*pool.store, {dead.location}),
            std::vector<std::string>{".snapshots/s/f"});
  {
    Txn txn(*pool.meta);
    erase_extent(txn, dead);
  }
  EXPECT_GT(check_tree(*pool.store, true).repaired, 0U);
  EXPECT_TRUE(snapshots().find("s").incomplete);
  EXPECT_ERRNO(EIO, contents(at(".snapshots/s/f")));
  expect_sound();
}

TEST_F(Snapshotted, TheCheckBringsBackTheirListAndIndex) {
  put("f", noise(1000));
  const Picture before = picture();
  snapshots().create("s");
  tree->unlink(kRootInode, "f");
  for (const Table table : {Table::snapshot, Table::line, Table::history, Table::change}) {
    Txn txn(*pool.meta);
    for (const Record& record : read_records(txn, key_in(table).take(), {}, SIZE_MAX))
      txn.erase(record.key);
  }
  EXPECT_GT(check_tree(*pool.store, true).repaired, 0U);
  expect_sound();
  put("g", "later");
  EXPECT_EQ(picture_of("recovered-1"), before);
  EXPECT_EQ(snapshots().held_bytes(), 1000U);
}

}  // namespace
}  // namespace mendfs
