#include <map>

#include "fs/disk/label.h"
#include "fs/transfer/inbox.h"
#include "fs/transfer/send.h"
#include "fs/tree/acl.h"
#include "fs/tree/history/snapshots.h"
#include "tests/support/acl_bytes.h"
#include "tests/tree/fixture.h"

namespace mendfs {
namespace {

// One of the pools between which snapshots travel.
class Site {
 public:
  // All that a user can see of each file, by path.
  using Picture = std::map<std::string, std::string>;

  explicit Site(TestStoreOptions options = {.spec = "rs:k=2,m=1"}) : pool(std::move(options)) {
    Tree::format(*pool.meta, 0, 0, {});
    attach();
    tree->sync();
  }

  void compress() {
    pool.members->add_read_feature(kCompressionFeature);
    tree->set_compression(compression_ = {Method::lz4});
  }

  void crash(SimLoss loss = SimLoss::all) {
    inbox.reset();
    tree.reset();
    pool.crash(loss);
    pool.open();
    attach();
  }

  Snapshots& snapshots() { return tree->snapshots(); }
  InodeId at(const std::string& path) { return tree->resolve(path).value_or(Attributes{}).id; }
  InodeId make(std::string_view name, uint32_t type = S_IFREG, InodeId in = kRootInode) {
    return tree->make(in, name, {.mode = type | 0755, .uid = 7, .device = 259, .target = "a/b"}).id;
  }
  InodeId put(std::string_view name, std::string_view bytes, InodeId in = kRootInode) {
    const InodeId id = make(name, S_IFREG, in);
    tree->write(id, 0, as_bytes(bytes));
    return id;
  }

  std::string send(SendRequest request) {
    request.frame_bytes = std::min(request.frame_bytes, frame_bytes);
    std::string stream;
    const auto sink = [&](Bytes bytes) { stream += as_text(bytes); };
    const uint64_t length = send_snapshot(*tree, request, sink, [](uint64_t, uint64_t) {});
    EXPECT_EQ(length, stream.size());
    return stream;
  }

  // Returns the errno, and leaves the message in `failure`.
  int receive(
      std::string_view stream, const TransferWatch& watch = [](uint64_t, uint64_t) {}) {
    FrameReader frames([&](MutableBytes into) {
      const size_t length = std::min(into.size(), stream.size());
      std::copy_n(stream.begin(), length, into.begin());
      stream.remove_prefix(length);
      return length;
    });
    try {
      if (!frames.start_stream()) return EBADMSG;
      inbox->receive(frames, watch);
      return 0;
    } catch (const Error& error) {
      failure = error.what();
      return error.code();
    }
  }

  // Empty if there is none.
  std::string token_of(const std::string& name) {
    for (const UnfinishedReceive& left : inbox->unfinished()) {
      if (left.name == name) return left.token;
    }
    return {};
  }

  Picture picture(const std::string& path) {
    Picture all;
    std::map<InodeId, std::string> first_names;
    draw(at(path), ".", all, first_names);
    return all;
  }
  Picture picture_of(const std::string& name) { return picture(".snapshots/" + name); }

  void tidy_up() {
    while (snapshots().tidy()) {
    }
  }
  std::vector<StripeUse> sealed_stripes() {
    pool.store->log().flush();
    return pool.store->table().stripes({}, SIZE_MAX);
  }
  void compact() {
    for (const StripeUse& use : sealed_stripes()) relocate(*pool.store, use.stripe.id);
  }
  uint64_t stored_bytes() {
    uint64_t bytes = 0;
    for (const StripeUse& use : sealed_stripes())
      bytes += distinct_live_bytes(*pool.store, use.stripe.id);
    return bytes;
  }
  void expect_sound() {
    for (const TreeProblem& problem : check_tree(*pool.store, false).problems) {
      ADD_FAILURE() << problem.what;
    }
  }

  TestStore pool;
  std::unique_ptr<Tree> tree;
  std::unique_ptr<Inbox> inbox;
  std::string failure;
  size_t frame_bytes = 2000;

 private:
  void attach() {
    tree = std::make_unique<Tree>(*pool.store, TreeOptions{.clock = [this] {
      return Timestamp{++now_, 7};
    }});
    tree->start_writing();
    tree->set_compression(compression_);
    inbox = std::make_unique<Inbox>(*tree);
  }

  std::string describe_contents(const Attributes& file) {
    std::string text;
    uint64_t end = 0;
    for (auto run = tree->next_data(file.id, 0); run; run = tree->next_data(file.id, end)) {
      if (text.empty() || run->offset > end) text += fmt::format(" {}-{}", end, run->offset);
      end = run->offset + run->length;
    }
    std::vector<uint8_t> bytes(end);
    EXPECT_EQ(tree->read(file.id, 0, bytes), end);
    return fmt::format("{} {} {:x}", text, end, checksum(bytes));
  }

  void draw(InodeId id, const std::string& path, Picture& all,
            std::map<InodeId, std::string>& first_names) {
    const Attributes a = tree->attributes(id);
    std::string& text = all[path];
    text = fmt::format("{} {:o} {} {}:{} {} {} {}", first_names.emplace(id, path).first->second,
                       a.mode, a.links, a.uid, a.gid, a.device, a.size, a.flags);
    for (const Timestamp time :
         {a.atime, a.mtime, a.ctime, tree->birth_time(id).value_or(Timestamp{-1})})
      text += fmt::format(" {}.{}", time.seconds, time.nanoseconds);
    for (const std::string& name : tree->list_xattrs(id))
      text += fmt::format(" {}={}", name, tree->get_xattr(id, name).value_or("?"));
    if (S_ISLNK(a.mode)) text += tree->read_link(id);
    if (S_ISREG(a.mode)) text += describe_contents(a);
    if (!S_ISDIR(a.mode)) return;
    std::map<std::string, InodeId> children;
    for (const ListedEntry& entry : tree->list(id, 2, 100'000, Detail::names))
      children.emplace(entry.name, entry.attributes.id);
    for (const auto& [name, child] : children) {
      draw(child, fmt::format("{}/{}", path, name), all, first_names);
    }
  }

  int64_t now_ = 0;
  Compression compression_;
};

class Transfer : public testing::Test {
 protected:
  std::string noise(size_t size) { return std::string(as_text(random_bytes(random, size))); }
  // It compresses, and no two parts are alike.
  std::string prose(size_t size) {
    std::string text;
    while (text.size() < size) text += fmt::format("{:50}", random());
    return text.substr(0, size);
  }
  uint64_t below(uint64_t bound) { return random() % bound; }

  // Takes a snapshot, and brings it to the backup. Returns the length of its stream.
  size_t back_up(const std::string& name, const std::string& base = "") {
    home.snapshots().create(name);
    const std::string stream = home.send({name, base});
    EXPECT_EQ(backup.receive(stream), 0) << backup.failure;
    EXPECT_EQ(backup.picture_of(name), home.picture_of(name));
    backup.expect_sound();
    return stream.size();
  }

  void expect_refused(const std::string& stream, int code, const std::string& words) {
    backup.tree->sync();
    const uint64_t commit = backup.pool.meta->last_commit();
    EXPECT_EQ(backup.receive(stream), code) << backup.failure;
    EXPECT_NE(backup.failure.find(words), std::string::npos) << backup.failure;
    backup.tree->sync();
    EXPECT_EQ(backup.pool.meta->last_commit(), commit);
  }

  // One of few names, so that changes meet. Many fail, as they would for a user.
  void change_something(const std::string& some_snapshot) {
    Tree& tree = *home.tree;
    const auto directory = [&] {
      const InodeId id = home.at(std::array{"", "a", "b", "a/b"}.at(below(4)));
      return id != InodeId{} && S_ISDIR(tree.attributes(id).mode) ? id : kRootInode;
    };
    const auto name = [&] { return std::string(1, static_cast<char>('a' + below(6))); };
    const auto in = [&](InodeId where) {
      return tree.lookup(where, name()).value_or(Attributes{}).id;
    };
    const auto file = [&] { return in(directory()); };
    const auto offset = [&] { return below(12'000); };
    const auto type = [&] {
      return std::array<uint32_t, 5>{S_IFDIR, S_IFDIR, S_IFLNK, S_IFCHR, S_IFIFO}.at(below(5));
    };
    const std::vector<std::function<void()>> changes = {
        [&] { home.make(name(), type(), directory()); },
        [&] { home.put(name(), noise(1 + offset()), directory()); },
        [&] { home.put(name(), prose(1 + offset()), directory()); },
        [&] { tree.write(file(), offset(), as_bytes(noise(1 + below(3000)))); },
        [&] {
          tree.punch(file(), FileRange{offset(), below(5000)});
        },
        [&] { tree.set_attributes(file(), {.size = offset()}); },
        [&] { tree.set_attributes(file(), {.mode = below(010000), .gid = below(9)}); },
        [&] {
          tree.clone(file(), FileRange{below(500), offset()}, file(), offset());
        },
        [&] {
          tree.clone(in(home.at(some_snapshot)), FileRange{0, offset()}, file(), offset());
        },
        [&] { tree.link(file(), directory(), name()); },
        [&] { tree.rename(directory(), name(), directory(), name()); },
        [&] { tree.rename(directory(), name(), directory(), name(), RenameMode::exchange); },
        [&] { tree.unlink(directory(), name()); },
        [&] { tree.remove_directory(directory(), name()); },
        [&] { tree.set_xattr(file(), "user." + name(), name()); },
        [&] { tree.remove_xattr(file(), "user." + name()); },
        [&] { tree.set_xattr(file(), kAccessAcl, acl_bytes(below(01000), 5, 6)); },
        [&] { tree.set_xattr(directory(), kDefaultAcl, acl_bytes(below(01000), 5, 6)); },
        [&] { tree.set_flags(file(), below(6) == 0 ? kImmutable : 0); },
        [&] { tree.note_access(file(), AtimeRule::always); },
        [&] {
          if (unnamed != InodeId{}) {
            const InodeId old = std::exchange(unnamed, {});
            error_of([&] { tree.link(old, directory(), name()); });
            return tree.forget(old);
          }
          unnamed = tree.make_unnamed(kRootInode, {S_IFREG | 0600}).id;
          tree.write(unnamed, 0, as_bytes(noise(100)));
          tree.set_xattr(unnamed, "user.early", "x");
        },
    };
    const int error = error_of(changes.at(below(changes.size())));
    EXPECT_NE(error, EIO);
    EXPECT_NE(error, EROFS);
  }

  // With cut streams, crashes and compaction on the way.
  void struggle(Site& from, Site& to, const std::string& name, const std::string& base) {
    std::string stream;
    while (std::ranges::count(to.snapshots().list(), name, &Snapshot::name) == 0) {
      if (below(4) == 0) from.compact();
      if (below(6) == 0) to.compact();
      // Either what is left, or all, or the last stream again.
      if (stream.empty() || below(5) > 0)
        stream = from.send({name, base, below(5) > 0 ? to.token_of(name) : "", 1 + below(8000)});
      const uint64_t fate = below(4);
      if (fate == 0) to.pool.io->cut_power_after(below(8));
      const auto commit_now_and_then = [&](uint64_t, uint64_t) {
        if (below(20) == 0) to.tree->sync();
      };
      const int error = to.receive(
          stream.substr(0, fate < 2 ? stream.size() : below(stream.size())), commit_now_and_then);
      if (fate == 0) {
        to.crash();
      } else {
        ASSERT_EQ(error, fate == 1 ? 0 : EBADMSG) << to.failure;
      }
      if (below(4) == 0) to.expect_sound();
      if (below(10) == 0 && to.inbox->discard(name)) stream.clear();
    }
    ASSERT_EQ(to.picture_of(name), from.picture_of(name));
  }

  std::mt19937_64 random = seeded_random();
  Site home{TestStoreOptions{}};
  Site backup;
  InodeId unnamed{};
};

TEST_F(Transfer, RandomHistoriesArriveAndCanBeSentOn) {
  Site third;
  home.frame_bytes = backup.frame_bytes = kMiB;
  backup.put("own", noise(5000));
  backup.tree->sync();
  const Site::Picture own = backup.picture("");
  std::vector<std::string> names;
  for (int round = 0; round < 25; ++round) {
    SCOPED_TRACE(round);
    const std::string base = names.empty() ? "" : names.back();
    if (round == 5) backup.compress();
    if (round == 10) home.compress();
    const std::string some = names.empty() ? "" : names[below(names.size())];
    for (int part = 0; part < 2; ++part) {
      for (int i = 0; i < 40; ++i) change_something(".snapshots/" + some);
      if (below(3) == 0) home.snapshots().create(fmt::format("unsent {} {}", round, part));
    }
    if (!some.empty() && below(6) == 0)
      home.snapshots().rollback(some, fmt::format("undo {}", round));
    names.push_back(fmt::format("{}", round));
    home.snapshots().create(names.back());
    ASSERT_NO_FATAL_FAILURE(struggle(home, backup, names.back(), base));
    if (below(4) == 0) {
      // The newest can be deleted and received again.
      backup.snapshots().remove(names.back());
      ASSERT_NO_FATAL_FAILURE(struggle(home, backup, names.back(), base));
    }
    ASSERT_NO_FATAL_FAILURE(struggle(backup, third, names.back(), base));
    if (names.size() > 3) {
      const auto gone = names.begin() + static_cast<ptrdiff_t>(below(names.size() - 1));
      for (Site* site : {&home, &backup, &third}) site->snapshots().remove(*gone);
      names.erase(gone);
      if (below(2) == 0) home.tidy_up();
    }
  }
  for (const std::string& name : names) EXPECT_EQ(third.picture_of(name), home.picture_of(name));
  EXPECT_EQ(backup.picture(""), own);
  third.snapshots().rollback(names.back(), "empty");
  EXPECT_EQ(third.picture(""), home.picture_of(names.back()));
  third.expect_sound();
  for (const std::string& name : names) backup.snapshots().remove(name);
  backup.tidy_up();
  EXPECT_EQ(backup.stored_bytes(), 5000U);
  backup.expect_sound();
}

TEST_F(Transfer, AnIncrementCostsWhatHasChanged) {
  const InodeId directory = home.make("many", S_IFDIR);
  for (int i = 0; i < 1100; ++i) home.put(std::to_string(i), "x", directory);
  const InodeId big = home.put("big", noise(300'000));
  const InodeId sieve = home.make("sieve");
  for (uint64_t i = 0; i < 1100; ++i) home.tree->write(sieve, 2 * i, as_bytes("x"));
  back_up("a");
  home.tree->rename(kRootInode, "many", home.make("new", S_IFDIR), "moved");
  home.tree->write(big, 100'000, as_bytes(noise(1000)));
  home.tree->set_attributes(sieve, {.size = 3});
  home.compact();
  EXPECT_LT(back_up("b", "a"), 1000U + 500);
}

TEST_F(Transfer, SharedBytesArriveShared) {
  const InodeId early = home.make("early");
  const InodeId old = home.put("old", noise(300'000));
  home.tree->clone(old, {1000, 200'000}, early, 5);
  home.tree->clone(old, {0, 50'000}, old, 400'000);
  for (uint64_t size = 450'000; size < 2'000'000; size *= 2)
    home.tree->clone(old, {0, size}, old, size);
  EXPECT_LT(back_up("a"), 305'000U);
  EXPECT_EQ(backup.stored_bytes(), 300'000U);

  // The stream changes the source before it comes to the copy.
  home.tree->clone(old, {0, 300'000}, home.make("copy"), 0);
  home.tree->write(old, 0, as_bytes(noise(1000)));
  home.tree->unlink(kRootInode, "early");
  home.compact();
  EXPECT_LT(back_up("b", "a"), 1000U + 600);
  EXPECT_EQ(backup.stored_bytes(), 301'000U);
}

TEST_F(Transfer, EachPoolCompressesByItsOwnSetting) {
  home.compress();
  home.frame_bytes = kMiB;
  const InodeId text = home.put("text", prose(200'000));
  home.tree->clone(text, {1000, 90'000}, home.make("part"), 7);
  EXPECT_LT(back_up("a"), 205'000U);
  EXPECT_EQ(backup.stored_bytes(), 200'000U);
  home.tree->clone(text, {0, 200'000}, home.make("copy"), 0);
  EXPECT_LT(back_up("copied", "a"), 300U);
  backup.compress();
  home.put("more", prose(200'000));
  back_up("b", "copied");
  EXPECT_LT(backup.stored_bytes(), 350'000U);
  const InodeId exempt = home.make("exempt");
  home.tree->set_flags(exempt, kNoCompression);
  home.tree->write(exempt, 0, as_bytes(prose(20'000)));
  const uint64_t before = backup.stored_bytes();
  back_up("c", "b");
  EXPECT_EQ(backup.stored_bytes(), before + 20'000);
}

TEST_F(Transfer, AStreamThatDoesNotFitIsRefusedBeforeAnyChange) {
  for (const char* name : {"a", "b", "c", "d", "own"}) {
    home.put(name, noise(9000));
    home.snapshots().create(name);
  }
  expect_refused(home.send({"b", "a"}), ESTALE, "without --from");
  ASSERT_EQ(backup.receive(home.send({"a"})), 0);
  expect_refused(home.send({"c", "b"}), ESTALE, "--from 'a'");
  ASSERT_EQ(backup.receive(home.send({"b", "a"})), 0);
  expect_refused(home.send({"c", "a"}), ESTALE, "--from 'b'");
  expect_refused(home.send({"b"}), EEXIST, "already has");
  backup.snapshots().create("own");
  expect_refused(home.send({"own", "b"}), EEXIST, "another snapshot named 'own'");

  const std::string stream = home.send({"d", "b"});
  ASSERT_EQ(backup.receive(stream.substr(0, 15'000)), EBADMSG);
  const std::string token = backup.token_of("d");
  const std::string rest = home.send({"d", "", token});
  EXPECT_LT(rest.size(), stream.size() - 12'000);
  EXPECT_ERRNO(EINVAL, home.send({"c", "b", token}));
  EXPECT_ERRNO(EINVAL, home.send({"d", "a", token}));
  EXPECT_ERRNO(EINVAL, home.send({"d", "b", token.substr(2)}));
  EXPECT_ERRNO(EINVAL, home.send({"a", "b"}));
  ASSERT_EQ(backup.receive(stream.substr(0, 5000)), EBADMSG);
  expect_refused(rest, ESTALE, backup.token_of("d"));
  ASSERT_EQ(backup.receive(home.send({"c", "b"})), 0);
  EXPECT_TRUE(backup.inbox->unfinished().empty());
  EXPECT_EQ(backup.picture_of("c"), home.picture_of("c"));

  Snapshot base = home.snapshots().find("c");
  base.incomplete = true;
  with_txn(*home.pool.meta, [&](Txn& txn) { save_snapshot(txn, base); });
  EXPECT_ERRNO(EIO, home.send({"d", "c"}));
}

TEST_F(Transfer, WhatIsInUseIsNotDeleted) {
  back_up("a");
  home.put("f", noise(9000));
  home.snapshots().create("b");
  const std::string stream = home.send({"b", "a"});
  int calls = 0;
  const auto meddle = [&](uint64_t done, uint64_t /*total*/) {
    if (done == 0 || calls++ > 0) return;
    EXPECT_ERRNO(EBUSY, backup.snapshots().remove("a"));
    EXPECT_ERRNO(EBUSY, backup.inbox->discard("b"));
    EXPECT_EQ(backup.receive(stream), EBUSY);
    EXPECT_EQ(backup.at(".snapshots/b"), InodeId{});
  };
  EXPECT_EQ(backup.receive(stream, meddle), 0);
  EXPECT_GT(calls, 0);
}

TEST_F(Transfer, DamageYieldsNoSnapshot) {
  home.put("f", noise(150));
  home.snapshots().create("a");
  home.snapshots().create("other");
  const std::string stream = home.send({"a", "", "", 64});
  const auto split = [](std::string_view bytes) {
    std::vector<std::string> parts{std::string(bytes.substr(0, 16))};
    for (bytes.remove_prefix(16); !bytes.empty(); bytes.remove_prefix(parts.back().size()))
      parts.emplace_back(bytes.substr(0, Decoder(bytes, "frame").u32() + 12));
    return parts;
  };
  const auto expect_damaged = [&](const std::vector<std::string>& parts) {
    std::string joined;
    for (const std::string& part : parts) joined += part;
    EXPECT_EQ(backup.receive(joined), EBADMSG);
  };
  for (size_t at = 0; at < stream.size(); at += 1 + below(5)) {
    std::string flipped = stream;
    flipped[at] = static_cast<char>(flipped[at] ^ 1 << below(8));
    expect_damaged({flipped});
  }
  const std::vector<std::string> frames = split(stream);
  const std::vector<std::string> foreign = split(home.send({"other", "", "", 64}));
  for (size_t i = 1; i + 1 < frames.size(); ++i) {
    std::vector<std::string> changed = frames;
    std::swap(changed[i], changed[i + 1]);
    expect_damaged(changed);
    changed = frames;
    changed[i] = foreign[i];
    expect_damaged(changed);
    changed[i].clear();
    expect_damaged(changed);
    expect_damaged({frames.begin(), frames.begin() + static_cast<ptrdiff_t>(i + 1)});
  }
  EXPECT_TRUE(backup.snapshots().list().empty());
  EXPECT_EQ(backup.receive(stream), 0);
}

TEST_F(Transfer, AStreamOfNoWholeTreeIsDiscarded) {
  // Inodes 2, 3 and 4.
  home.put("f", "bytes", home.make("e", S_IFDIR, home.make("d", S_IFDIR)));
  back_up("a");
  const Snapshot base = home.snapshots().find("a");
  const auto node = [](uint64_t id, uint32_t type, uint64_t size = 0) {
    op::Node made;
    made.inode.id = InodeId{id};
    made.inode.mode = type | 0755;
    made.inode.size = size;
    return made;
  };
  const auto forge = [&](const std::vector<Operation>& operations, bool full = false) {
    std::string stream;
    FrameWriter frames([&](Bytes bytes) { stream += as_text(bytes); });
    StreamHeader header{{1, 2}, "b", {}, 9, base.guid, "a"};
    if (full) header = {{1, 2}, "b", {}, 9};
    frames.add(encode_header(header));
    frames.end_frame();
    for (const Operation& operation : operations) frames.add(encode_operation(operation));
    frames.add(encode_operation(op::End{}));
    frames.end_frame();
    return stream;
  };
  using namespace op;
  const std::vector<std::pair<const char*, std::vector<Operation>>> cases = {
      {"inside itself", {Unlink{1, "d"}, Link{3, "loop", 2}}},
      {"inside itself", {node(5, S_IFDIR), Link{5, "self", 5}}},
      {"without a name", {Unlink{1, "d"}}},
      {"without a name", {Unlink{3, "f"}}},
      {"without a name", {node(5, S_IFREG)}},
      {"second name", {Link{1, "twin", 3}}},
      {"second name", {Link{3, "root", 1}}},
      {"has a name or entries", {Remove{4}}},
      {"has a name or entries", {Remove{1}}},
      {"has a name or entries", {Unlink{2, "e"}, Remove{3}}},
      {"has a name or entries", {node(3, S_IFREG)}},
      {"does not exist", {Link{1, "dangling", 5}}},
      {"does not exist", {Unlink{1, "none"}}},
      {"exists", {Link{1, "d", 4}}},
      {"in no directory", {Link{4, "under", 4}}},
      {"cannot name a file", {Link{1, "..", 4}}},
      {"cannot name a file", {Link{1, "../own", 4}}},
      {"cannot name a file", {Link{1, std::string(256, 'x'), 4}}},
      {"out of range", {node(9, S_IFREG)}},
      {"out of range", {Remove{raw(root_of(1))}}},
      {"out of order", {Link{1, "g", 4}, Unlink{1, "g"}}},
      {"out of order", {Hole{{0, 1}}}},
      {"has no byte", {node(4, S_IFREG, 5), Hole{{0, 6}}}},
      {"has no byte", {node(3, S_IFDIR), Hole{{0, 1}}}},
      {"does not have", {node(4, S_IFREG, 9), Copy{{0, 6}, true, 4, 0}}},
      {"does not have", {node(4, S_IFREG, 9), Copy{{1, 3}, false, 4, 0}}},
      {"does not have", {node(4, S_IFREG, 9), Copy{{0, 1}, true, 2, 0}}},
      {"access control list", {node(4, S_IFREG), Xattr{std::string(kAccessAcl), "x"}}},
      {"only a directory", {node(4, S_IFREG), Xattr{std::string(kDefaultAcl), acl_bytes(0, 1, 1)}}},
      {"no known namespace", {node(4, S_IFREG), Xattr{"system.x", ""}}},
      {"malformed", {node(1, S_IFREG)}},
      {"malformed", {node(5, S_IFLNK)}},
  };
  for (const auto& [words, operations] : cases) {
    EXPECT_EQ(backup.receive(forge(operations)), EPROTO) << words;
    EXPECT_NE(backup.failure.find(words), std::string::npos) << backup.failure;
    EXPECT_TRUE(backup.inbox->unfinished().empty());
  }
  EXPECT_EQ(backup.receive(forge({}, true)), EPROTO);
  EXPECT_EQ(backup.snapshots().list().size(), 1U);
  EXPECT_EQ(backup.picture_of("a"), home.picture_of("a"));
  EXPECT_EQ(backup.receive(forge({Link{1, "g", 4}})), 0) << backup.failure;
  backup.expect_sound();
}

TEST_F(Transfer, LostBytesEndTheStreamAndNameTheirFile) {
  home.put("precious", noise(600'000), home.make("photos", S_IFDIR));
  home.snapshots().create("a");
  home.pool.store->log().flush();
  home.crash();
  for (size_t disk = 0; disk < 3; ++disk) home.pool.io->unplug(home.pool.paths[5 - disk]);
  std::string stream;
  try {
    send_snapshot(
        *home.tree, {"a"}, [&](Bytes bytes) { stream += as_text(bytes); },
        [](uint64_t, uint64_t) {});
    ADD_FAILURE() << "it was sent";
  } catch (const Error& error) {
    EXPECT_EQ(error.code(), EIO);
    EXPECT_NE(std::string(error.what()).find("/photos/precious"), std::string::npos)
        << error.what();
  }
  EXPECT_EQ(backup.receive(stream), EBADMSG);
}

TEST_F(Transfer, AFullReceiverResumesWhenItHasRoom) {
  home.put("f", noise(2 * kMiB));
  home.snapshots().create("a");
  Site small({.spec = "rs:k=2,m=1", .disk_bytes = 16 * kMiB});
  const InodeId ballast = small.make("ballast");
  const std::string block = noise(256 * kKiB);
  uint64_t size = 0;
  while (error_of([&] { small.tree->write(ballast, size, as_bytes(block)); }) == 0)
    size += block.size();
  small.tree->set_attributes(ballast, {.size = size - kMiB});
  small.tree->sync();
  const std::string stream = home.send({"a"});
  ASSERT_EQ(small.receive(stream), ENOSPC) << small.failure;
  small.crash();
  small.tree->unlink(kRootInode, "ballast");
  small.tree->sync();
  const std::string rest = home.send({"a", "", small.token_of("a")});
  EXPECT_LT(rest.size(), stream.size() - 256 * kKiB);
  ASSERT_EQ(small.receive(rest), 0) << small.failure;
  EXPECT_EQ(small.picture_of("a"), home.picture_of("a"));
}

}  // namespace
}  // namespace mendfs
