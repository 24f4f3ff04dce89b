// Compressed data: what it takes, what moves it, and what damage does to it.

#include <sys/stat.h>

#include <algorithm>
#include <array>
#include <cstring>
#include <numeric>

#include "base/error.h"
#include "fs/disk/label.h"
#include "fs/pool/parts.h"
#include "fs/tree/extents.h"
#include "fs/tree/history/changes.h"
#include "fs/tree/history/snapshots.h"
#include "fs/tree/maintenance.h"
#include "fs/tree/order.h"
#include "fs/tree/runs.h"
#include "tests/pool/pool_fixture.h"

namespace mendfs {
namespace {

class Compressed : public PoolTest {
 protected:
  using Data = std::vector<uint8_t>;
  static constexpr uint64_t kRun = 32 * kKiB;

  // The default is the least at which runs have their full length.
  void start(const std::string& method, uint64_t shard_bytes = kMiB, uint64_t capacity = kGiB) {
    for (int i = 0; i < 3; ++i) new_disk(capacity);
    Pool::create(disks, {.members = options.members,
                         .spec = "rs:k=2,m=1",
                         .shard_bytes = shard_bytes,
                         .compression = Compression::parse(method)});
    open();
  }

  // Each random word comes four times, so both methods leave about a third.
  Data text(uint64_t size) {
    constexpr size_t kWord = 32;
    const Data words = random_bytes(random, divide_up(size, 4 * kWord) * kWord);
    Data bytes(4 * words.size());
    for (size_t at = 0; at < bytes.size(); at += kWord) {
      std::memcpy(&bytes[at], &words[at / (4 * kWord) * kWord], kWord);
    }
    bytes.resize(size);
    return bytes;
  }

  InodeId file(const std::string& name) {
    const auto found = pool->tree().lookup(kRootInode, name);
    return found ? found->id : pool->tree().make(kRootInode, name, {.mode = S_IFREG | 0644}).id;
  }

  void lay(const std::string& name, Bytes bytes, uint64_t offset) {
    Data& contents = model[name];
    contents.resize(std::max<uint64_t>(contents.size(), offset + bytes.size()));
    if (!bytes.empty()) std::memcpy(contents.data() + offset, bytes.data(), bytes.size());
  }
  void put(const std::string& name, Bytes bytes, uint64_t offset = 0) {
    pool->tree().write(file(name), offset, bytes);
    lay(name, bytes, offset);
  }
  void put_in_pieces(const std::string& name, Bytes bytes, uint64_t piece) {
    for (uint64_t at = 0; at < bytes.size(); at += piece) {
      put(name, bytes.subspan(at, std::min<uint64_t>(piece, bytes.size() - at)), at);
    }
  }
  void punch(const std::string& name, uint64_t offset, uint64_t length) {
    pool->tree().punch(file(name), {offset, length});
    lay(name, Data(std::min<uint64_t>(length, model[name].size() - offset)), offset);
  }
  void clone(const std::string& from, FileRange range, const std::string& to, uint64_t offset) {
    const uint64_t length = pool->tree().clone(file(from), range, file(to), offset);
    const Data source = model[from];
    lay(to, Bytes(source).subspan(range.offset, length), length > 0 ? offset : 0);
  }

  Json set(const std::string& method, int exit_status = 0) {
    return ask({{"verb", "set"}, {"settings", {{"compress", method}}}}, exit_status);
  }
  uint64_t convert() { return ask({{"verb", "convert"}}).value("bytes_rewritten", uint64_t{0}); }
  Space space() { return pool->store().log().space(); }
  uint64_t live() { return space().live_bytes; }
  std::vector<Extent> extents(const std::string& name) {
    const InodeId id = file(name);
    return find_extents(View(pool->meta()), id, 0, kMaxFileBytes);
  }
  uint64_t bytes_in(const std::string& name, Method method) {
    uint64_t bytes = 0;
    for (const Extent& extent : extents(name))
      bytes += extent.run.method == method ? extent.size() : 0;
    return bytes;
  }

  // Returns the bytes moved, which must be no more than compaction expects.
  uint64_t move_all() {
    Store& store = pool->store();
    store.log().flush();
    uint64_t moved = 0;
    for (const StripeUse& use : store.table().stripes({}, 1000)) {
      const uint64_t expected = distinct_live_bytes(store, use.stripe.id);
      EXPECT_LE(expected, use.live_bytes);
      const uint64_t bytes = relocate(store, use.stripe.id);
      EXPECT_LE(bytes, expected);
      EXPECT_EQ(store.table().live_bytes(View(pool->meta()), use.stripe.id), 0U);
      moved += bytes;
    }
    store.log().flush();
    return moved;
  }

  static int error_of(const std::function<void()>& call) {
    try {
      call();
      return 0;
    } catch (const Error& error) {
      return error.code();
    }
  }
};

TEST_F(Compressed, ARunDecodesToItsLengthOrGivesEio) {
  const Data bytes = text(5000);
  for (const Method method : {Method::lz4, Method::zstd}) {
    Data run(bytes.size());
    run.resize(compress_run({method}, bytes, run));
    Data out(bytes.size() + 1, 0xee);
    decode_run(method, run, MutableBytes(out).first(bytes.size()));
    EXPECT_TRUE(std::ranges::equal(bytes, Bytes(out).first(bytes.size())));
    EXPECT_EQ(error_of([&] { decode_run(method, run, out); }), EIO);
    out.assign(out.size(), 0xee);
    EXPECT_EQ(error_of([&] { decode_run(method, run, MutableBytes(out).first(100)); }), EIO);
    EXPECT_EQ(std::count(out.begin() + 100, out.end(), 0xee), std::ssize(out) - 100);
    out.pop_back();
    EXPECT_EQ(error_of([&] { decode_run(method, Bytes(run).first(run.size() - 1), out); }), EIO);
    run.push_back(0);
    EXPECT_EQ(error_of([&] { decode_run(method, run, out); }), EIO);
  }
}

TEST_F(Compressed, TheSettingIsCheckedAndKept) {
  start("off");
  EXPECT_EQ(set("off")["notes"], Json::array());
  for (const char* bad : {"", "gzip", "zstd:0", "zstd:20", "zstd:", "zstd:3x", "lz4:1", "ZSTD"}) {
    EXPECT_NE(set(bad, 2).value("error", "").find("no method of compression"), std::string::npos);
  }
  expect_refusal({{"verb", "set"}, {"settings", {{"compress", "lz4"}, {"x", "1"}}}},
                 "no setting 'x'");
  open();
  EXPECT_FALSE(pool->members().has_read_feature(kCompressionFeature));
  EXPECT_EQ(set("zstd:7")["notes"].size(), 1U);
  crash();
  EXPECT_TRUE(pool->members().has_read_feature(kCompressionFeature));
  EXPECT_EQ(ask({{"verb", "set"}})["settings"]["compress"], "zstd:7");
  put("file", text(kRun));
  EXPECT_EQ(bytes_in("file", Method::zstd), kRun);
}

TEST_F(Compressed, WritesOfAnySizeShrink) {
  start("zstd");
  for (const uint64_t piece : {kMiB, 10 * kKiB, 4 * kKiB, uint64_t{1000}, uint64_t{200}}) {
    const uint64_t before = live();
    put_in_pieces(std::to_string(piece), text(8 * kRun), piece);
    EXPECT_LT(live() - before, 3 * kRun) << piece;
  }
  // The kernel sends the first page of an unaligned write alone.
  const Data tarred = text(8 * kRun);
  const uint64_t before = live();
  for (uint64_t at = 0, step = 0; at < tarred.size(); at += step) {
    step = std::min<uint64_t>(at % (8 * kKiB) == 0 ? 7 * kKiB : kKiB, tarred.size() - at);
    put("tarred", Bytes(tarred).subspan(at, step), at);
  }
  EXPECT_LT(live() - before, 3 * kRun);
  EXPECT_EQ(extents("tarred").size(), 64U);
  EXPECT_LE(extents("200").size(), 9U);
  const Json report = status()["compression"];
  EXPECT_NEAR(report["ratio"].get<double>(), 48.0 * kRun / static_cast<double>(live()), 0.02);
  pool->tree().sync();
  crash();
  expect_healthy();
  while (!model.empty()) remove(std::string(model.begin()->first));
  EXPECT_EQ(live(), 0U);
  EXPECT_EQ(status()["compression"]["stored_bytes"], 0);
}

TEST_F(Compressed, RandomBytesAreStoredAsWithoutIt) {
  start("zstd");
  write("large", kMiB + 5);
  put_in_pieces("log", random_bytes(random, 2 * kRun), 500);
  EXPECT_EQ(live(), kMiB + 5 + 2 * kRun);
  EXPECT_EQ(space().dead_bytes, 0U);
  EXPECT_EQ(extents("large").size(), 1U);
  EXPECT_EQ(status()["compression"]["ratio"], 1);

  EXPECT_EQ(move_all(), kMiB + 5 + 2 * kRun);
  set("off");
  EXPECT_EQ(move_all(), kMiB + 5 + 2 * kRun);
  set("zstd");

  // A sample cannot tell these from random bytes.
  const Data block = random_bytes(random, 5000);
  Data repeated;
  while (repeated.size() < 4 * kRun) repeated.insert(repeated.end(), block.begin(), block.end());
  put_in_pieces("repeated", repeated, kRun);
  EXPECT_GE(bytes_in("repeated", Method::zstd), 4 * kRun);
}

TEST_F(Compressed, ASharedRunMovesOnceAndLosesItsDeadParts) {
  start("lz4");
  put("a", text(16 * kRun));
  const uint64_t whole = live();
  clone("a", {0, 16 * kRun}, "b", 0);
  clone("a", {1000, 15 * kRun}, "c", 7);
  EXPECT_EQ(move_all(), whole);
  EXPECT_EQ(live(), whole);
  EXPECT_EQ(extents("a")[3].location.offset, extents("c")[3].location.offset);

  remove("c");
  for (uint64_t at = 0; at < 16 * kRun; at += kRun) {
    punch("a", at + 2000, kRun - 2000);
    punch("b", at + 4000, kRun - 4000);
  }
  EXPECT_LT(move_all(), whole / 6);
  EXPECT_EQ(extents("a")[3].location.offset, extents("b")[3].location.offset);
  EXPECT_EQ(pool->tree().attributes(file("a")).stored_bytes, 16 * 2000U);
  EXPECT_EQ(pool->tree().next_data(file("a"), 2000).value_or(FileRange{}).offset, kRun);
  expect_healthy();
}

TEST_F(Compressed, RandomChangesMatchAModel) {
  start("zstd:1", 128 * kKiB);
  const auto below = [&](uint64_t bound) { return random() % bound; };
  const std::array<std::string, 3> names = {"a", "b", "c"};
  for (const std::string& name : names) put(name, text(64 * kKiB));
  for (int step = 0; step < 300 && !HasFailure(); ++step) {
    const size_t which = below(3);
    const std::string& name = names.at(which);
    const uint64_t offset = below(model[name].size());
    const uint64_t length = 1 + below((40 * kKiB) >> below(8));
    const uint64_t roll = below(100);
    if (roll < 30) {
      put(name, text(length), offset);
    } else if (roll < 50) {
      put(name, text(1 + length % 1500), model[name].size());
    } else if (roll < 58) {
      write(name, length, offset);
    } else if (roll < 70) {
      punch(name, offset, length);
    } else if (roll < 84) {
      clone(name, {offset, length}, names.at((which + 1) % 3), below(64 * kKiB));
    } else if (roll < 90) {
      pool->tree().set_attributes(file(name), {.size = offset + 1});
      model[name].resize(offset + 1);
    } else if (roll < 95) {
      move_all();
      expect_contents();
    } else if (roll < 98) {
      set(std::array{"off", "lz4", "zstd:1"}.at(below(3)));
    } else {
      convert();
    }
  }
  expect_healthy();
}

TEST_F(Compressed, ConvertAppliesTheSettingAndEnds) {
  start("off", 256 * kKiB);
  put("text", text(kMiB));
  write("noise", kMiB / 2);
  clone("text", {0, kMiB}, "copy", 0);
  EXPECT_EQ(convert(), 0U);
  set("zstd");
  EXPECT_EQ(bytes_in("text", Method::zstd), 0U);

  ask({{"verb", "convert"}, {"wait", false}});
  for (int steps = 0; steps < 2; ++steps) pool->tick();
  pool->tree().sync();
  crash();
  EXPECT_GT(status()["stripes"]["other_code"], 0);
  settle();
  EXPECT_EQ(status()["stripes"]["other_code"], 0);
  EXPECT_GT(bytes_in("copy", Method::zstd), kMiB - kKiB);
  EXPECT_LT(live(), kMiB / 2 + kMiB * 2 / 3);
  EXPECT_EQ(extents("copy")[5].location.offset, extents("text")[5].location.offset);
  set("zstd");
  EXPECT_EQ(convert(), 0U);

  set("lz4");
  convert();
  EXPECT_EQ(bytes_in("text", Method::zstd), 0U);
  EXPECT_GT(bytes_in("text", Method::lz4), kMiB - kKiB);
  set("off");
  pool->store().log().flush();
  ask({{"verb", "convert"}, {"wait", false}});
  // As compaction would, beside the job.
  const uint64_t moved = relocate(pool->store(), extents("text")[0].location.stripe);
  EXPECT_EQ(moved + convert(), kMiB + kMiB / 2);
  EXPECT_EQ(bytes_in("copy", Method::none), kMiB);
  EXPECT_EQ(convert(), 0U);
  expect_healthy();
}

TEST_F(Compressed, AFlagExemptsNewFilesAndOldOnes) {
  start("zstd");
  Tree& tree = pool->tree();
  const InodeId top = tree.make(kRootInode, "top", {.mode = S_IFDIR | 0755}).id;
  tree.set_flags(top, kNoCompression | kAppendOnly);
  const Attributes inner = tree.make(top, "inner", {.mode = S_IFDIR | 0755});
  EXPECT_EQ(inner.flags, kNoCompression);
  EXPECT_EQ(tree.make(inner.id, "fifo", {.mode = S_IFIFO | 0644}).flags, 0U);
  EXPECT_EQ(tree.make_unnamed(inner.id, {.mode = S_IFREG | 0644}).flags, kNoCompression);
  tree.link(tree.make(inner.id, "new", {.mode = S_IFREG | 0644}).id, kRootInode, "new");
  put("new", text(2 * kRun));
  put_in_pieces("new", text(3 * kRun), 1000);
  put("old", text(kRun));
  move_all();
  EXPECT_EQ(bytes_in("new", Method::none), 3 * kRun);
  EXPECT_EQ(bytes_in("old", Method::zstd), kRun);

  tree.set_flags(file("old"), kNoCompression);
  tree.set_flags(file("new"), 0);
  convert();
  EXPECT_EQ(bytes_in("new", Method::zstd), 3 * kRun);
  EXPECT_EQ(bytes_in("old", Method::none), kRun);
  expect_healthy();
}

TEST_F(Compressed, OrderingJoinsScatteredWritesIntoFullRuns) {
  start("zstd");
  std::vector<uint64_t> pieces(128);
  std::iota(pieces.begin(), pieces.end(), 0);
  std::shuffle(pieces.begin(), pieces.end(), random);
  put("file", text(kMiB / 2), kMiB / 2);
  for (const uint64_t piece : pieces) put("file", text(6000), piece * 8 * kKiB);
  for (const uint64_t piece : pieces) put("file", text(2192), piece * 8 * kKiB + 6000);
  pool->store().log().flush();
  EXPECT_EQ(unordered_files(pool->store()).size(), 1U);
  settle();
  EXPECT_LE(extents("file").size(), 34U);
  EXPECT_LT(live(), kMiB / 3);
  expect_healthy();
}

// What is left of each run is the part that does not compress, so the holes free next to nothing.
TEST_F(Compressed, WhatDfPromisesCanBeWritten) {
  start("lz4", 128 * kKiB, 12 * kMiB);
  constexpr uint64_t kShortRun = 4 * kKiB;
  Data bytes = random_bytes(random, 3 * kMiB);
  for (uint64_t at = 0; at < bytes.size(); at += kShortRun) std::memset(&bytes[at + 2048], 0, 2048);
  put("halves", bytes);
  put("text", text(3 * kMiB));
  pool->tree().allocate(file("reserved"), {0, kMiB}, true);
  for (uint64_t at = 0; at < bytes.size(); at += kShortRun) {
    punch("halves", at + 2048, 2048);
    if (at < 2 * kMiB) punch("text", at + 200, kShortRun - 200);
  }
  pool->store().log().commit();
  const uint64_t promised = space().free_bytes;
  EXPECT_GE(fill() + 128 * kKiB, promised);
  write("reserved", kMiB);
  pool->tree().sync();
  set("off");
  EXPECT_NE(ask({{"verb", "convert"}}, 2).value("error", "").find("without compression"),
            std::string::npos);
  crash();
  expect_healthy();
}

TEST_F(Compressed, ConvertMakesRoomInAFullPool) {
  start("off", 128 * kKiB, 12 * kMiB);
  put("text", text(6 * kMiB));
  fill();
  set("lz4");
  convert();
  EXPECT_GT(space().free_bytes, 3 * kMiB);
  expect_healthy();
}

TEST_F(Compressed, ALostBlockCostsOnlyItsRuns) {
  start("zstd");
  for (const char* name : {"a", "b", "c"}) put(name, text(4 * kRun));
  clone("b", {kRun + 5, 10}, "part", 0);
  clone("b", {3 * kRun, kRun}, "other part", 0);
  pool->store().log().flush();
  const Location hit = extents("b")[1].location;
  const uint64_t block = round_up(hit.offset, kBlockBytes);
  ASSERT_LE(block + kBlockBytes, hit.offset + hit.length);
  const uint64_t body = round_up(divide_up(extents("c").back().stripe_end(), 2), kBlockBytes);
  ASSERT_LT(block, body);
  for (const std::string& disk : disks) {
    const std::string name = shards(disk).at(0);
    if (!name.ends_with("1"))
      io->flip_bit(disk, name, io->contents(disk, name).size() - body + block);
  }
  crash();
  const Json lost = {"/b", "/part"};
  EXPECT_EQ(ask({{"verb", "fsck"}}, 4)["lost_files"], lost);
  EXPECT_EQ(ask({{"verb", "fsck"}, {"repair", true}}, 4)["lost_files"], lost);
  EXPECT_NE(extents("b")[2].location.stripe, hit.stripe);
  Data out(kRun);
  for (uint64_t run = 0; run < 4; ++run) {
    const int error = error_of([&] { (void)pool->tree().read(file("b"), run * kRun, out); });
    EXPECT_EQ(error, run == 1 ? EIO : 0);
    EXPECT_TRUE(error != 0 || std::ranges::equal(out, Bytes(model["b"]).subspan(run * kRun, kRun)));
  }
  remove("b");
  remove("part");
  settle();
  expect_healthy();
}

TEST_F(Compressed, SnapshotsKeepTheirPartsOfRuns) {
  start("off");
  Snapshots& snapshots = pool->tree().snapshots();
  // One run lies across the offset at which dead extents are cut.
  constexpr uint64_t kFar = kDeadCellBytes - 1000;
  put("plain", text(4 * kRun));
  set("zstd");
  put("file", text(8 * kRun));
  const Data far = text(kRun);
  const InodeId sparse = file("sparse");
  pool->tree().write(sparse, kFar, far);
  put_in_pieces("log", text(kRun - 500), 700);
  snapshots.create("first");
  const auto then = model;

  pool->tree().unlink(kRootInode, "sparse");
  remove("plain");
  for (uint64_t at = 0; at < 8 * kRun; at += kRun) put("file", text(kRun / 4), at + 100);
  put("log", text(1000), kRun - 500);
  EXPECT_GT(bytes_in("log", Method::zstd), kRun / 2);
  const uint64_t held = 4 * kRun + 3 * extents("file")[0].location.length;
  EXPECT_NEAR(snapshots.space().held, held, kKiB);
  EXPECT_NEAR(snapshots.held_bytes(), held, kKiB);
  const Snapshot second = snapshots.create("second");
  const auto later = model;

  // Neither moving nor recompressing is a change.
  move_all();
  set("lz4");
  convert();
  EXPECT_LT(snapshots.space().held, 3 * kRun);
  EXPECT_FALSE(snapshots.has_changed());
  {
    const View view(pool->meta());
    const Inode inode = load_inode(view, find_entry(view, kRootInode, "file").value_or(Entry{}).id);
    const Interval interval{kOwnLine, find_snapshot(view, "first"), second};
    EXPECT_EQ(mendfs::bytes_in(content_changes(view, interval, inode, 0).written), 2 * kRun);
  }
  expect_healthy();

  snapshots.rollback("first", "before");
  model = then;
  expect_healthy();
  Data out(kRun);
  EXPECT_EQ(pool->tree().read(file("sparse"), kFar, out), kRun);
  EXPECT_EQ(out, far);
  snapshots.rollback("second", "between");
  model = later;
  for (const Snapshot& snapshot : snapshots.list()) snapshots.remove(snapshot.name);
  while (snapshots.tidy()) {
  }
  expect_healthy();
  remove("file");
  remove("log");
  EXPECT_EQ(live(), 0U);
  EXPECT_EQ(status()["compression"]["file_bytes"], 0);
}

TEST_F(Compressed, ASalvageAdoptsOnlyTheRunsThatNoFileHolds) {
  start("zstd");
  put("sealed", text(2 * kRun));
  pool->store().log().flush();
  put("tail", text(2 * kRun));
  punch("tail", 100, kRun);
  clone("tail", {kRun + 200, 50}, "part", 0);
  pool->store().log().commit();
  pool->meta().tend_checkpoint();
  const Data newer = text(kRun);
  put("new", newer);
  const uint64_t stored = extents("new")[0].location.length;
  model.erase("new");
  pool->store().log().flush();
  io->cut_power();
  pool.reset();
  io->power_on();
  for (const std::string& disk : disks) {
    for (const std::string& name : io->files(disk, "meta/")) io->remove_file(disk, name);
  }

  ask_unmounted({{"verb", "fsck"}, {"repair", true}, {"accept_loss", true}}, 1);
  open();
  expect_healthy();
  const auto found = pool->tree().list(file("lost+found"), 2, 10);
  ASSERT_EQ(found.size(), 1U);
  Data run(found[0].attributes.size);
  ASSERT_EQ(pool->tree().read(found[0].attributes.id, 0, run), stored);
  Data decoded(kRun);
  decode_run(Method::zstd, run, decoded);
  EXPECT_EQ(decoded, newer);
  move_all();
  expect_healthy();
}

TEST_F(Compressed, FsckMendsTheSums) {
  start("lz4");
  put("file", text(2 * kRun));
  const Json right = status()["compression"];
  {
    Txn txn(pool->meta());
    save_run_totals(txn, {1, 2});
  }
  ask({{"verb", "fsck"}}, 4);
  ask({{"verb", "fsck"}, {"repair", true}}, 1);
  EXPECT_EQ(status()["compression"], right);
}

}  // namespace
}  // namespace mendfs
