#include <set>

#include "fs/tree/acl.h"
#include "fs/tree/extents.h"
#include "fs/tree/read_ahead.h"
#include "tests/support/acl_bytes.h"
#include "tests/tree/fixture.h"

namespace mendfs {
namespace {

using Names = TreeTest;
using Contents = TreeTest;
using Xattrs = TreeTest;

TEST_F(Names, RefuseWhatPosixRefuses) {
  const InodeId dir = make(kRootInode, "dir", S_IFDIR);
  const InodeId inner = make(dir, "inner", S_IFDIR);
  const InodeId file = make(kRootInode, "file");
  EXPECT_ERRNO(EEXIST, make(kRootInode, "dir"));
  EXPECT_ERRNO(ENOTDIR, make(file, "x"));
  EXPECT_ERRNO(EINVAL, make(dir, "a/b"));
  EXPECT_ERRNO(EINVAL, make(dir, ".."));
  EXPECT_ERRNO(EINVAL, make(dir, "typeless", 0));
  EXPECT_ERRNO(ENAMETOOLONG, make(dir, std::string(256, 'n')));
  EXPECT_ERRNO(0, make(dir, std::string(255, 'n')));
  EXPECT_ERRNO(EPERM, tree->link(dir, kRootInode, "again"));
  EXPECT_ERRNO(EINVAL, tree->rename(kRootInode, "dir", inner, "loop"));
  EXPECT_ERRNO(EINVAL, tree->rename(dir, "inner", kRootInode, "dir", RenameMode::exchange));
  EXPECT_ERRNO(ENOTEMPTY, tree->rename(dir, "inner", kRootInode, "dir"));
  EXPECT_ERRNO(EISDIR, tree->write(dir, 0, as_bytes("x")));
  EXPECT_ERRNO(EFBIG, tree->write(file, kMaxFileBytes, as_bytes("x")));
  EXPECT_ERRNO(ESTALE, tree->attributes(InodeId{999}));
  expect_sound();
}

TEST_F(Names, KeepEveryKindOfNodeAndTimeThroughACrash) {
  tree->make(kRootInode, "link", {.mode = S_IFLNK | 0777, .umask = 077, .target = "a/b"});
  const Attributes made = tree->make(kRootInode, "disk", {S_IFBLK | 0666, 5, 6, 022, 0x801});
  const Timestamp old{-5'000'000'000, 999'999'999};
  tree->set_attributes(made.id, {.mtime = old});
  tree->sync();
  crash(true);
  const Attributes disk = tree->resolve("/disk").value();
  EXPECT_EQ(std::tuple(disk.id, disk.generation, disk.mode, disk.uid, disk.gid, disk.device),
            std::tuple(made.id, made.generation, S_IFBLK | 0644U, 5U, 6U, 0x801U));
  EXPECT_EQ(disk.mtime, old);
  EXPECT_EQ(tree->read_link(tree->resolve("link").value().id), "a/b");
  EXPECT_EQ(tree->resolve("link").value().mode, S_IFLNK | 0777U);
  EXPECT_ERRNO(EROFS, make(kRootInode, "new"));
}

TEST_F(Names, AnIdThatACrashFreedComesBackInAnotherGeneration) {
  tree->sync();
  const Attributes lost = tree->attributes(make(kRootInode, "lost"));
  crash();
  const Attributes next = tree->attributes(make(kRootInode, "next"));
  ASSERT_EQ(next.id, lost.id);
  EXPECT_NE(next.generation, lost.generation);
}

TEST_F(Names, ASetgidDirectoryHandsDownItsGroup) {
  const InodeId dir = tree->make(kRootInode, "dir", {S_IFDIR | S_ISGID | 0777, 0, 42}).id;
  EXPECT_EQ(tree->attributes(make(dir, "file")).gid, 42U);
  EXPECT_EQ(tree->attributes(make(dir, "sub", S_IFDIR)).mode, S_IFDIR | S_ISGID | 0755U);
}

TEST_F(Names, AListingEndsAndShowsEachLastingNameOnceWhileAllChanges) {
  std::set<std::string> lasting{".", ".."};
  for (int i = 0; i < 200; ++i) {
    make(kRootInode, *lasting.insert(fmt::format("keep{}", i)).first);
    make(kRootInode, fmt::format("drop{}", i));
  }
  std::multiset<std::string> seen;
  uint64_t cookie = 0;
  for (int step = 0; step < 200; ++step) {
    for (const ListedEntry& entry : tree->list(kRootInode, cookie, 3, Detail::names)) {
      if (!entry.name.starts_with("drop")) seen.insert(entry.name);
      cookie = entry.cookie;
    }
    tree->unlink(kRootInode, fmt::format("drop{}", step));
    for (int i = 0; i < 4; ++i) make(kRootInode, fmt::format("new{}.{}", step, i));
    tree->rename(kRootInode, fmt::format("new{}.0", step), kRootInode,
                 fmt::format("keep{}", below(200)));
  }
  EXPECT_TRUE(tree->list(kRootInode, cookie, 3).empty());
  EXPECT_EQ(seen, std::multiset<std::string>(lasting.begin(), lasting.end()));
}

TEST_F(Names, AnUnnamedFileOutlivesACrashOnlyOnceItIsLinked) {
  const Timestamp changed = tree->attributes(kRootInode).mtime;
  const InodeId kept = tree->make_unnamed(kRootInode, {.mode = S_IFREG | 0666, .umask = 027}).id;
  const InodeId lost = tree->make_unnamed(kRootInode, {.mode = S_IFREG}).id;
  EXPECT_EQ(tree->attributes(kRootInode).mtime, changed);
  for (const InodeId id : {kept, lost}) tree->write(id, 0, as_bytes("text"));
  EXPECT_EQ(tree->link(kept, kRootInode, "kept").mode, S_IFREG | 0640U);
  expect_sound();
  tree->sync();
  crash();
  EXPECT_EQ(contents(kept), "text");
  EXPECT_ERRNO(ESTALE, tree->attributes(lost));
  EXPECT_EQ(live_bytes(), 4U);
  expect_sound();
}

TEST_F(Names, ARenameMayLeaveAWhiteout) {
  const InodeId id = put("old", "text");
  const uint64_t cookie = tree->list(kRootInode, 2, 1).at(0).cookie;
  const NewNode whiteout{.mode = S_IFCHR, .uid = 7};
  tree->rename(kRootInode, "old", kRootInode, "new", RenameMode::replace, whiteout);
  EXPECT_EQ(tree->resolve("new").value().id, id);
  const ListedEntry left = tree->list(kRootInode, 2, 9).at(1);
  EXPECT_EQ(std::tie(left.name, left.cookie), std::tuple("old", cookie));
  EXPECT_EQ(std::tie(left.attributes.mode, left.attributes.uid),
            std::tie(whiteout.mode, whiteout.uid));
  EXPECT_ERRNO(
      EEXIST, tree->rename(kRootInode, "new", kRootInode, "old", RenameMode::no_replace, whiteout));
  EXPECT_ERRNO(EINVAL,
               tree->rename(kRootInode, "new", kRootInode, "old", RenameMode::exchange, whiteout));
  expect_sound();
}

TEST_F(Contents, OutliveTheLastNameWhileHeld) {
  const InodeId id = put("file", "held");
  tree->hold(id);
  ASSERT_TRUE(tree->lookup(kRootInode, "file", Hold::yes));
  tree->unlink(kRootInode, "file");
  tree->forget(id);
  tree->write(id, 4, as_bytes("!"));
  EXPECT_EQ(contents(id), "held!");
  EXPECT_FALSE(tree->lookup(id, "."));
  expect_sound();
  tree->forget(id);
  EXPECT_ERRNO(ESTALE, tree->attributes(id));
  EXPECT_EQ(live_bytes(), 0U);
}

TEST_F(Contents, OfAnOrphanGoAtTheNextMount) {
  const InodeId id = put("file", "held");
  tree->set_xattr(id, "user.a", "b");
  tree->hold(id);
  tree->unlink(kRootInode, "file");
  tree->sync();
  crash();
  EXPECT_EQ(tree->inode_count(), 1U);
  EXPECT_EQ(live_bytes(), 0U);
  expect_sound();
}

TEST_F(Contents, WrittenInOrderFormOneExtent) {
  const InodeId id = make(kRootInode, "log");
  for (uint64_t i = 0; i < 100; ++i) tree->write(id, 10 * i, as_bytes("0123456789"));
  EXPECT_EQ(find_extents(View(*pool.meta), id, 0, kMaxFileBytes).size(), 1U);
}

TEST_F(Contents, OfManyExtentsAreCopiedPunchedCutAndRemovedInSteps) {
  const size_t count = 2 * kStepRecords + 100;
  const InodeId id = put_fragments("file", count);
  const InodeId copy = put_fragments("copy", count);
  const std::string whole = contents(id);
  EXPECT_EQ(tree->clone(id, {0, UINT64_MAX}, copy, 1), whole.size());
  EXPECT_EQ(contents(copy), "x" + whole);
  tree->punch(copy, {2, kGiB});
  EXPECT_EQ(tree->attributes(copy).stored_bytes, 2U);
  tree->clone(id, {0, whole.size()}, copy, 0);
  EXPECT_EQ(tree->set_attributes(id, {.size = 3}).stored_bytes, 2U);
  tree->unlink(kRootInode, "copy");
  EXPECT_EQ(live_bytes(), 2U);
  expect_sound();
}

TEST_F(Contents, BeyondATruncationThatWasCutShortNeverReturn) {
  for (const bool remount : {false, true}) {
    const InodeId id = put(remount ? "a" : "b", "abcdef");
    {
      Txn txn(*pool.meta);
      Inode file = load_inode(txn, id);
      file.size = 2;
      file.trimming = true;
      save_inode(txn, file);
      txn.put(key_of(Table::orphan, id), "");
    }
    expect_sound();
    tree->sync();
    if (remount) crash();
    EXPECT_EQ(tree->attributes(id).stored_bytes, remount ? 2U : 6U);
    tree->write(id, 4, as_bytes("!"));
    EXPECT_EQ(contents(id), std::string("ab\0\0!", 5));
    expect_sound();
  }
}

TEST_F(Contents, HaveHolesAndReachTheLargestOffset) {
  const InodeId id = put("file", "abc");
  tree->write(id, kMaxFileBytes - 2, as_bytes("yz"));
  EXPECT_EQ(tree->next_data(id, 1).value().length, 2U);
  EXPECT_EQ(tree->next_data(id, 3).value().offset, kMaxFileBytes - 2);
  EXPECT_FALSE(tree->next_data(id, kMaxFileBytes));
  EXPECT_ERRNO(ENOSPC, tree->allocate(id, {0, kMaxFileBytes}, true));
  EXPECT_ERRNO(EINVAL, tree->clone(id, {0, 3}, id, 2));
  expect_sound();
}

TEST_F(Contents, ReserveTheirHolesUntilThoseAreFilledOrGone) {
  const auto reserved = [&] { return pool.store->log().reserved(); };
  const InodeId id = put("file", "abc");
  tree->allocate(id, {0, 1000}, false);
  tree->allocate(id, {500, 1500}, true);
  EXPECT_EQ(reserved(), 1997U);
  EXPECT_ERRNO(ENOSPC, tree->allocate(id, {0, kMaxFileBytes}, true));
  tree->write(id, 100, as_bytes("1234567"));
  tree->punch(id, {200, 90});
  EXPECT_EQ(reserved(), 1900U);
  tree->sync();
  crash();
  EXPECT_EQ(reserved(), 1900U);
  tree->set_attributes(id, {.size = 50});
  EXPECT_EQ(reserved(), 47U);
  tree->unlink(kRootInode, "file");
  EXPECT_EQ(reserved(), 0U);
  expect_sound();
}

TEST_F(Contents, ReserveTheHolesBetweenManyExtents) {
  constexpr uint64_t kExtents = kStepRecords + 2;
  const InodeId id = put("file", "");
  for (uint64_t i = 0; i < kExtents; ++i) tree->write(id, 3 * i + 1, as_bytes("x"));
  tree->allocate(id, {0, 3 * kExtents}, true);
  EXPECT_EQ(pool.store->log().reserved(), 2 * kExtents);
}

TEST_F(Xattrs, FollowTheFlagsAndLimitsOfLinux) {
  const InodeId id = make(kRootInode, "file");
  EXPECT_ERRNO(ENODATA, tree->set_xattr(id, "user.a", "1", XattrMode::replace));
  tree->set_xattr(id, "user.a", "", XattrMode::create);
  EXPECT_ERRNO(EEXIST, tree->set_xattr(id, "user.a", "2", XattrMode::create));
  EXPECT_ERRNO(EOPNOTSUPP, tree->set_xattr(id, "other.a", "2"));
  EXPECT_ERRNO(E2BIG, tree->set_xattr(id, "user.big", std::string(65537, 'v')));
  EXPECT_EQ(tree->get_xattr(id, "user.a"), "");
  tree->remove_xattr(id, "user.a");
  EXPECT_ERRNO(ENODATA, tree->remove_xattr(id, "user.a"));
  for (int i = 0; i < 256; ++i) tree->set_xattr(id, fmt::format("user.{:250}", i), "v");
  EXPECT_ERRNO(ENOSPC, tree->set_xattr(id, "user.more", "v"));
  EXPECT_EQ(tree->list_xattrs(id).size(), 256U);
  expect_sound();
}

TEST_F(Xattrs, ADefaultAclIsInheritedInPlaceOfTheUmask) {
  const InodeId dir = make(kRootInode, "dir", S_IFDIR);
  tree->set_xattr(dir, kDefaultAcl, acl_bytes(0775, 9, 7));
  const Attributes file = tree->make(dir, "file", {.mode = S_IFREG | 0666, .umask = 077});
  EXPECT_EQ(file.mode, S_IFREG | 0664U);
  EXPECT_EQ(tree->get_xattr(file.id, kAccessAcl), acl_bytes(0664, 9, 7));
  EXPECT_EQ(tree->get_xattr(make(dir, "sub", S_IFDIR), kDefaultAcl), acl_bytes(0775, 9, 7));
  EXPECT_ERRNO(EACCES, tree->set_xattr(file.id, kDefaultAcl, acl_bytes(0775, 9, 7)));
  expect_sound();
}

TEST_F(Xattrs, AnAccessAclAndTheModeFollowEachOther) {
  const InodeId id = tree->make(kRootInode, "file", {.mode = S_IFREG | S_ISGID | 0600}).id;
  tree->set_xattr(id, kAccessAcl, acl_bytes(0751, 9, 6), XattrMode::any, false);
  EXPECT_EQ(tree->attributes(id).mode, S_IFREG | 0751U);
  tree->set_attributes(id, {.mode = 0420});
  EXPECT_EQ(tree->get_xattr(id, kAccessAcl), acl_bytes(0420, 9, 6));
  EXPECT_ERRNO(EINVAL, tree->set_xattr(id, kAccessAcl, acl_bytes(0751, 9, 6).substr(0, 20)));
}

uint64_t share_of_window(size_t readers) { return 256 * kMiB / readers; }

TEST(ReadAheadWindow, GrowsToItsLimitAndLoadsEachByteOnce) {
  ReadAhead ahead(share_of_window);
  uint64_t loaded = 0;
  for (uint64_t i = 0; i < 200; ++i) {
    const uint64_t offset = (i < 4 ? i : i ^ 1) * kMiB;  // In swapped pairs, as threads bring them.
    const auto advice = ahead.follow_file(InodeId{2}, {offset, kMiB});
    EXPECT_EQ(advice.access, i == 0 ? Access::random : Access::sequential);
    if (advice.ahead.length == 0) continue;
    EXPECT_EQ(advice.ahead.offset, std::max(loaded, 2 * kMiB));
    loaded = advice.ahead.offset + advice.ahead.length;
  }
  EXPECT_GT(loaded, 200 * kMiB + share_of_window(1) * 3 / 4);
  EXPECT_LE(loaded, 200 * kMiB + share_of_window(1));
}

TEST(ReadAheadWindow, StaysShutForRandomReads) {
  ReadAhead ahead(share_of_window);
  auto random = seeded_random();
  for (int i = 0; i < 10000; ++i) {
    const FileRange read{round_down(random() % kGiB, kBlockBytes), kBlockBytes};
    ASSERT_EQ(ahead.follow_file(InodeId{2}, read).access, Access::random);
  }
}

TEST(ReadAheadWindow, FollowsSmallFilesInEitherDirection) {
  for (const int64_t stride : {10'000, -10'000}) {
    ReadAhead ahead(share_of_window);
    FileRange loaded;
    for (int64_t i = 0; i < 1000; ++i) {
      const auto offset = static_cast<uint32_t>(20'000'000 + i * stride);
      ASSERT_TRUE(i < 4 || offset - loaded.offset < loaded.length) << i;
      const auto advice = ahead.follow_stripe({StripeId{1}, offset, 10'000});
      if (advice.ahead.length > 0) loaded = advice.ahead;
    }
  }
}

}  // namespace
}  // namespace mendfs
