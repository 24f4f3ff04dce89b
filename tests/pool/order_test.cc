// Files that are written in random order.

#include <sys/stat.h>

#include <algorithm>
#include <future>
#include <numeric>

#include "fs/pool/parts.h"
#include "fs/tree/extents.h"
#include "fs/tree/order.h"
#include "tests/pool/pool_fixture.h"

namespace mendfs {
namespace {

class Order : public PoolTest {
 protected:
  static constexpr uint64_t kPiece = 8 * kKiB;
  static constexpr uint64_t kPieces = 128;
  static constexpr uint64_t kFileBytes = kPieces * kPiece;

  void SetUp() override {
    std::iota(pieces.begin(), pieces.end(), 0);
    std::shuffle(pieces.begin(), pieces.end(), random);
  }

  void download(uint64_t from = 0, uint64_t to = kPieces) {
    for (uint64_t i = from; i < to; ++i) write("file", kPiece, pieces[i] * kPiece);
    pool->store().log().flush();
  }

  InodeId id_of(const std::string& name) { return pool->tree().lookup(kRootInode, name)->id; }
  size_t extents() {
    const InodeId id = id_of("file");
    return find_extents(View(pool->meta()), id, 0, kMaxFileBytes).size();
  }
  uint64_t moved() { return pool->store().log().appended(Purpose::maintenance); }

  void expect_ordered() {
    EXPECT_LE(extents(), kFileBytes / pool->store().log().stripe_capacity() + 2);
    EXPECT_TRUE(unordered_files(pool->store()).empty());
    expect_healthy();
  }

  void copy(const std::string& name, uint64_t length) {
    const InodeId id = pool->tree().make(kRootInode, name, {.mode = S_IFREG | 0644}).id;
    pool->tree().clone(id_of("file"), {0, length}, id, 0);
    model[name].assign(model["file"].begin(),
                       model["file"].begin() + static_cast<ptrdiff_t>(length));
  }

  std::vector<uint64_t> pieces = std::vector<uint64_t>(kPieces);
};

TEST_F(Order, OnceTheFileHasGoneQuiet) {
  create(6);
  download();
  for (int i = 0; i < 8; ++i) {
    write("file", 100, pieces[i] * kPiece);
    pool->tick();
  }
  EXPECT_EQ(moved(), 0);
  const Attributes before = pool->tree().attributes(id_of("file"));
  settle();
  EXPECT_EQ(moved(), kFileBytes);
  const Attributes after = pool->tree().attributes(before.id);
  EXPECT_EQ(std::tie(after.mtime, after.ctime, after.size, after.stored_bytes),
            std::tie(before.mtime, before.ctime, before.size, before.stored_bytes));
  expect_ordered();
}

TEST_F(Order, AfterACrash) {
  create(6);
  download();
  crash();
  settle();
  expect_ordered();
}

TEST_F(Order, OnceForADownloadThatPauses) {
  create(6);
  for (uint64_t part = 0; part < 4; ++part) {
    EXPECT_EQ(moved(), 0);
    download(part * kPieces / 4, (part + 1) * kPieces / 4);
    settle();
  }
  EXPECT_EQ(moved(), kFileBytes);
  expect_ordered();
}

TEST_F(Order, NotForAFewWritesOrSequentialOnes) {
  create(6);
  download();
  settle();
  for (int pause = 0; pause < 10; ++pause) {
    for (int i = 0; i < 5; ++i) write("file", 4096, random() % (kFileBytes / 4096) * 4096);
    settle();
  }
  write("other", kFileBytes);
  for (uint64_t i = 0; i < kPieces; ++i) write("other", kPiece, i * kPiece);
  EXPECT_TRUE(unordered_files(pool->store()).empty());
  // Compaction may have taken a stripe.
  EXPECT_LT(moved(), kFileBytes * 3 / 2);
  expect_healthy();
}

TEST_F(Order, LeavesSharedBytesShared) {
  create(6);
  download();
  copy("half", kFileBytes / 2);
  Ordering pass(pool->store(), id_of("file"), 0);
  while (!pass.done()) pass.step();
  EXPECT_EQ(moved(), kFileBytes / 2);
  expect_healthy();
}

TEST_F(Order, LosesNoChangeThatComesBetweenItsSteps) {
  create(6);
  constexpr uint64_t kTiny = 512;
  constexpr uint64_t kCount = 1500;
  std::vector<uint64_t> order(kCount);
  std::iota(order.begin(), order.end(), 0);
  std::shuffle(order.begin(), order.end(), random);
  for (const uint64_t piece : order) write("file", kTiny, piece * kTiny);
  pool->store().log().flush();

  Ordering pass(pool->store(), id_of("file"), 0);
  const auto move_some = [&] {
    while (!pass.done() && pass.step() == 0) {
    }
    ASSERT_FALSE(pass.done());
  };
  move_some();
  write("file", 3 * kTiny, pass.position() + 100);
  move_some();
  model["file"].resize(pass.position() + 700 * kTiny + 7);
  pool->tree().set_attributes(id_of("file"), {.size = model["file"].size()});
  move_some();
  copy("copy", model["file"].size());
  const uint64_t before = moved();
  while (!pass.done()) pass.step();
  EXPECT_EQ(moved(), before);
  expect_healthy();
}

TEST_F(Order, LosesNoWriteOfAnotherThread) {
  create(6);
  download();
  std::atomic<bool> writing = true;
  auto orderer = std::async(std::launch::async, [&, id = id_of("file")] {
    while (writing) {
      for (Ordering pass(pool->store(), id, 0); writing && !pass.done();) pass.step();
    }
  });
  // Each byte is written once, so that no later write hides a loss.
  for (const uint64_t piece : pieces) {
    for (uint64_t at = 0; at < kPiece; at += kPiece / 4) write("file", 1000, piece * kPiece + at);
  }
  while (moved() == 0 &&
         orderer.wait_for(std::chrono::milliseconds(1)) == std::future_status::timeout) {
  }
  writing = false;
  orderer.get();
  expect_healthy();
}

TEST_F(Order, WaitsForRoomAndForRedundancy) {
  create(6, "4+2", 8 * kMiB);
  download();
  fill();
  settle();
  EXPECT_GT(extents(), kPieces / 2);

  io->unplug(disks[5]);
  for (const auto& [name, bytes] : std::map(model)) {
    if (name != "file") remove(name);
  }
  pool->store().log().commit();
  settle();
  EXPECT_GT(extents(), kPieces / 2);
  io->plug(disks[5]);
  settle();
  settle();
  expect_ordered();
}

TEST_F(Order, ForgetsAFileThatIsDeleted) {
  create(6);
  download(0, kPieces / 2);
  settle();
  EXPECT_EQ(unordered_files(pool->store()).size(), 1);
  remove("file");
  close();
  open();
  settle();
  EXPECT_TRUE(unordered_files(pool->store()).empty());
}

}  // namespace
}  // namespace mendfs
