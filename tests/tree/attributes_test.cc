#include "fs/disk/label.h"
#include "fs/tree/records.h"
#include "tests/tree/fixture.h"

namespace mendfs {
namespace {

class Flags : public TreeTest {
 protected:
  uint64_t read_features() {
    return decode_label(pool.io->contents(pool.paths[0], "label.0")).roster.read_features;
  }

  void expect_nothing_is_taken_from_the_file() {
    const Timestamp changed = tree->attributes(file).ctime;
    EXPECT_ERRNO(EPERM, tree->write(file, 3, as_bytes("xx")));
    EXPECT_ERRNO(EPERM, tree->write_mapped(file, 0, as_bytes("x")));
    EXPECT_ERRNO(EPERM, tree->punch(file, {0, 1}));
    EXPECT_ERRNO(EPERM, tree->clone(other, {0, 1}, file, 0));
    EXPECT_ERRNO(EPERM, tree->set_attributes(file, {.size = 0}));
    EXPECT_ERRNO(EPERM, tree->set_attributes(file, {.mode = 0}));
    EXPECT_ERRNO(EPERM, tree->set_xattr(file, "user.a", ""));
    EXPECT_ERRNO(EPERM, tree->remove_xattr(file, "user.a"));
    EXPECT_ERRNO(EPERM, tree->drop_privileges(file, 0, Change::other));
    EXPECT_ERRNO(EPERM, tree->link(file, kRootInode, "new"));
    expect_the_name_stays();
    EXPECT_EQ(contents(file), "text");
    EXPECT_EQ(tree->attributes(file).ctime, changed);
  }

  void expect_the_name_stays() {
    EXPECT_ERRNO(EPERM, tree->unlink(dir, "file"));
    EXPECT_ERRNO(EPERM, tree->rename(dir, "file", dir, "new"));
    EXPECT_ERRNO(EPERM, tree->rename(kRootInode, "other", dir, "file"));
    EXPECT_ERRNO(EPERM, tree->rename(kRootInode, "other", dir, "file", RenameMode::exchange));
  }

  const InodeId dir = make(kRootInode, "dir", S_IFDIR);
  const InodeId file = put("file", "text", dir);
  const InodeId other = put("other", "more");
};

TEST_F(Flags, AnImmutableFileStaysAsItIs) {
  tree->set_flags(file, kImmutable);
  relocate_all();
  tree->sync();
  crash();
  expect_nothing_is_taken_from_the_file();
  EXPECT_ERRNO(EPERM, tree->write(file, 4, as_bytes("x")));
  EXPECT_ERRNO(EPERM, tree->allocate(file, {0, 9}, true));
  EXPECT_ERRNO(EPERM, tree->set_attributes(file, {.kind = Change::grow}));
  tree->clone(file, {0, 4}, other, 0);
  expect_sound();
  tree->set_flags(file, 0);
  tree->unlink(dir, "file");
}

TEST_F(Flags, AnAppendOnlyFileOnlyGrows) {
  tree->set_flags(file, kAppendOnly);
  expect_nothing_is_taken_from_the_file();
  tree->write(file, 4, as_bytes("!"));
  tree->clone(other, {0, 4}, file, 5);
  tree->allocate(file, {0, 99}, true);
  EXPECT_EQ(contents(file), "text!more");
}

TEST_F(Flags, ADirectoryKeepsItsNames) {
  tree->set_flags(dir, kAppendOnly);
  expect_the_name_stays();
  EXPECT_EQ(tree->attributes(make(dir, "made")).flags, 0U);
  tree->set_flags(dir, kImmutable);
  expect_the_name_stays();
  EXPECT_ERRNO(EPERM, make(dir, "new"));
  EXPECT_ERRNO(EPERM, tree->make_unnamed(dir, {.mode = S_IFREG}));
  EXPECT_ERRNO(EPERM, tree->link(other, dir, "new"));
  EXPECT_ERRNO(EPERM, tree->rename(kRootInode, "other", dir, "new"));
  EXPECT_ERRNO(EPERM, tree->remove_directory(kRootInode, "dir"));
  tree->write(file, 0, as_bytes("x"));
}

TEST_F(Flags, OnlyTheFirstOneShutsOutOlderReleases) {
  tree->set_flags(file, 0);
  EXPECT_ERRNO(EOPNOTSUPP, tree->set_flags(file, kImmutable | 0x40));
  EXPECT_ERRNO(ENOTTY, tree->set_flags(make(dir, "fifo", S_IFIFO), kImmutable));
  EXPECT_EQ(read_features(), kFillByShardFeature);
  tree->set_flags(file, kImmutable);
  crash();
  EXPECT_EQ(read_features(), kFillByShardFeature | kInodeFlagsFeature);
}

TEST_F(Flags, ThoseOfLaterReleasesAreKept) {
  {
    Txn txn(*pool.meta);
    Inode inode = load_inode(txn, file);
    inode.flags = 0x4000;
    save_inode(txn, inode);
  }
  tree->set_flags(file, kAppendOnly);
  EXPECT_EQ(tree->attributes(file).flags, 0x4000 | kAppendOnly);
}

class Times : public TreeTest {
 protected:
  bool has_birth_record() { return View(*pool.meta).get(key_of(Table::birth, file)).has_value(); }
  bool access_counts(AtimeRule rule) {
    const Attributes before = tree->attributes(file);
    tree->note_access(file, rule);
    EXPECT_EQ(tree->attributes(file).ctime, before.ctime);
    return tree->attributes(file).atime != before.atime;
  }

  const InodeId file = make(kRootInode, "file");
  const Timestamp born = tree->attributes(file).ctime;
};

TEST_F(Times, OfBirthOutlastAllOthers) {
  tree->write(file, 0, as_bytes("x"));
  EXPECT_EQ(tree->birth_time(file), born);
  EXPECT_FALSE(has_birth_record());
  // The second of these looks like the birth time to the generation.
  for (const Timestamp time :
       {Timestamp{-5, 1}, {born.seconds + (1 << 23), born.nanoseconds}, born, Timestamp{9, 9}}) {
    tree->set_attributes(file, {.atime = time, .mtime = time});
    tree->sync();
    crash();
    EXPECT_EQ(tree->birth_time(file), born);
  }
  EXPECT_EQ(tree->birth_time(kRootInode), Timestamp{});
  expect_sound();
  tree->unlink(kRootInode, "file");
  EXPECT_FALSE(has_birth_record());
}

TEST_F(Times, OfBirthAreNotMadeUp) {
  {
    Txn txn(*pool.meta);
    Inode inode = load_inode(txn, file);
    inode.atime = {99, 0};  // As a release without birth times would set it.
    save_inode(txn, inode);
  }
  EXPECT_FALSE(tree->birth_time(file));
  tree->set_attributes(file, {.atime = Timestamp{5, 0}});
  EXPECT_FALSE(tree->birth_time(file));
}

TEST_F(Times, OfBirthThatAnOlderReleaseLeftAreNoFault) {
  tree->unlink(kRootInode, "file");
  Txn(*pool.meta).put(key_of(Table::birth, file), "\2\7");
  expect_sound();
  EXPECT_EQ(check_tree(*pool.store, true).errors, 0U);
  EXPECT_FALSE(has_birth_record());
  Txn(*pool.meta).put(key_of(Table::birth, kRootInode), "");
  EXPECT_EQ(check_tree(*pool.store, true).repaired, 1U);
  EXPECT_FALSE(tree->birth_time(kRootInode));
}

TEST_F(Times, OfAccessFollowTheirRule) {
  EXPECT_FALSE(access_counts(AtimeRule::never));
  EXPECT_TRUE(access_counts(AtimeRule::relative));
  EXPECT_FALSE(access_counts(AtimeRule::relative));
  EXPECT_TRUE(access_counts(AtimeRule::always));
  tree->set_xattr(file, "user.a", "");
  EXPECT_TRUE(access_counts(AtimeRule::relative));
  now += 86000;
  EXPECT_FALSE(access_counts(AtimeRule::relative));
  now += 400;
  EXPECT_TRUE(access_counts(AtimeRule::relative));
  EXPECT_EQ(tree->birth_time(file), born);
  tree->sync();
  crash(true);
  EXPECT_FALSE(access_counts(AtimeRule::always));
}

}  // namespace
}  // namespace mendfs
