// Metadata that is old, or has records that are gone everywhere.

#include <sys/stat.h>

#include <set>

#include "base/error.h"
#include "fs/pool/parts.h"
#include "fs/transfer/inbox.h"
#include "fs/transfer/send.h"
#include "fs/tree/history/snapshots.h"
#include "fs/tree/maintenance.h"
#include "tests/pool/pool_fixture.h"

namespace mendfs {
namespace {

class Salvage : public PoolTest {
 protected:
  using Files = std::map<std::string, std::vector<uint8_t>>;
  const Json accept_loss = {{"verb", "fsck"}, {"repair", true}, {"accept_loss", true}};

  void remove_everywhere(const std::string& part) {
    for (const std::string& disk : disks) {
      for (const std::string& name : io->files(disk, part)) io->remove_file(disk, name);
    }
  }

  void cut_power() {
    io->cut_power();
    pool.reset();
    io->power_on();
  }

  // What `extract` would save whole.
  Files extract() {
    PoolOptions reading = options;
    reading.members.read_only = reading.accept_loss = reading.salvage = reading.thorough = true;
    reading.upkeep = false;
    io->reset_counters();
    const auto opened = Pool::open(disks, reading);
    Files files;
    collect(opened->tree(), kRootInode, "", files);
    EXPECT_EQ(io->counters().changes, 0);
    return files;
  }

  static std::string differences(const Files& after, const Files& before) {
    std::string text;
    for (const auto& [path, bytes] : before) {
      if (!after.contains(path) || after.at(path) != bytes) text += " -" + path;
    }
    for (const auto& [path, bytes] : after) text += before.contains(path) ? "" : " +" + path;
    return text;
  }

  static void collect(const Tree& tree, InodeId directory, const std::string& path, Files& files) {
    for (const ListedEntry& entry : tree.list(directory, 0, SIZE_MAX, Detail::names)) {
      if (entry.name == "." || entry.name == "..") continue;
      const Attributes node = tree.lookup(directory, entry.name).value();
      if (S_ISDIR(node.mode)) {
        collect(tree, node.id, path + entry.name + "/", files);
        continue;
      }
      std::vector<uint8_t> bytes(node.size);
      try {
        EXPECT_EQ(tree.read(node.id, 0, bytes), bytes.size());
        files[path + entry.name] = bytes;
      } catch (const Error& error) {
        EXPECT_EQ(error.code(), EIO);
      }
    }
  }

  // Deletes the files that the repair named, after which the pool must be as good as new.
  void expect_whole_again(const Json& repair) {
    EXPECT_EQ(repair["exit_status"], repair["lost_files"].empty() ? 1 : 4) << repair;
    open();
    for (const std::string path : repair["lost_files"]) {
      const size_t slash = path.rfind('/');
      const InodeId in =
          slash == 0 ? kRootInode : pool->tree().lookup(kRootInode, path.substr(1, slash - 1))->id;
      pool->tree().unlink(in, path.substr(slash + 1));
    }
    model.clear();
    put_stripes("afterwards", 1);
    if (!repair["lost_files"].empty()) ask({{"verb", "fsck"}, {"repair", true}});
    expect_healthy();
    expect_contents_without({disks[0], disks[1]});
  }

  // The same sector of each replica's largest table. False if the table is shorter.
  bool zero_sectors(size_t first, size_t count) {
    for (const std::string& disk : disks) {
      std::string name;
      std::string bytes;
      for (const std::string& table : io->files(disk, ".sst")) {
        if (io->contents(disk, table).size() > bytes.size())
          bytes = io->contents(disk, name = table);
      }
      if (name.empty()) continue;
      if (first * kBlockBytes >= bytes.size()) return false;
      const size_t length = std::min(count * kBlockBytes, bytes.size() - first * kBlockBytes);
      io->set_contents(disk, name, bytes.replace(first * kBlockBytes, length, length, '\0'));
    }
    return true;
  }

  // Each sector in turn. Returns how many files lost their name or bytes each time, ascending.
  std::vector<size_t> sweep_sectors(const Files& earlier, size_t count) {
    const Files truth = model;
    std::set<std::vector<uint8_t>> written;
    for (const Files* files : {&truth, &earlier}) {
      for (const auto& [name, bytes] : *files) written.insert(bytes);
    }
    for (const std::string& disk : disks) io->copy_disk(disk, disk + "-intact");
    std::vector<size_t> losses;
    for (size_t sector = 0; zero_sectors(sector, count); sector += count) {
      SCOPED_TRACE(sector);
      const Files before = extract();
      size_t kept = 0;
      for (const auto& [path, bytes] : before) {
        const bool same = truth.contains(path) && truth.at(path) == bytes;
        kept += same ? 1 : 0;
        if (path.starts_with("lost+found/#")) {
          EXPECT_TRUE(written.contains(bytes)) << path;
        } else if (!path.starts_with("lost+found/")) {
          EXPECT_TRUE(same || (earlier.contains(path) && earlier.at(path) == bytes)) << path;
        }
      }
      losses.push_back(truth.size() - kept);
      const Json repair = serve_unmounted(disks, options, accept_loss);
      EXPECT_EQ(differences(extract(), before), "");
      expect_whole_again(repair);
      for (const std::string& disk : disks) io->copy_disk(disk + "-intact", disk);
    }
    std::ranges::sort(losses);
    return losses;
  }

  void write_files(const std::string& prefix, int count) {
    for (int i = 0; i < count; ++i)
      write(fmt::format("{}{:x}", prefix, random()), 1 + random() % 3000);
    pool->store().log().flush();
    write(prefix + "tail", 50);
  }
};

TEST_F(Salvage, AnUnmountedPoolNeedsNoReplica) {
  create(6);
  put_stripes("sealed", 2);
  write("tail", 100);
  close();
  remove_everywhere("meta/");
  EXPECT_EQ(ask_unmounted({{"verb", "status"}}, 1)["state"], "degraded");
  ask_unmounted({{"verb", "fsck"}, {"repair", true}}, 1);
  open();
  expect_healthy();
}

TEST_F(Salvage, AnOlderStateNeedsConsentAndKeepsTheNewerBytes) {
  create(6);
  put_stripes("old", 2);
  write("tail", 100);
  pool->store().log().commit();
  pool->meta().tend_checkpoint();
  const Files old = model;
  put_stripes("new", 2);
  const std::vector<uint8_t> newer = model["new"];
  cut_power();
  remove_everywhere("meta/");

  expect_refusal({{"verb", "rebuild"}}, "fsck --repair --accept-loss");
  const Json status = ask_unmounted({{"verb", "status"}}, 1);
  EXPECT_EQ(status["state"], "damaged");
  EXPECT_GT(status["metadata"]["state_time"], 0);
  ask_unmounted({{"verb", "fsck"}, {"repair", true}}, 4);
  EXPECT_EQ(io->counters().changes, 0);

  const Files before = extract();
  Files named;
  std::vector<uint8_t> nameless;
  for (const auto& [path, bytes] : before) {
    if (!path.starts_with("lost+found/stripe-")) named[path] = bytes;
    if (!named.contains(path)) nameless.insert(nameless.end(), bytes.begin(), bytes.end());
  }
  EXPECT_TRUE(named == old);
  EXPECT_TRUE(nameless == newer);
  const Json repair = ask_unmounted(accept_loss, 1);
  EXPECT_EQ(differences(extract(), before), "");
  expect_whole_again(repair);
}

TEST_F(Salvage, MovedAndDeletedBytesStayUntilACheckpointKnows) {
  create(6);
  put_stripes("moved", 2);
  put_stripes("deleted", 1);
  pool->meta().tend_checkpoint();
  const Files old = model;
  io->add_rule({.ops = kSimWrite, .name = "checkpoint"});
  remove("deleted");
  for (const StripeUse& use : pool->store().table().stripes({}, 2)) {
    relocate(pool->store(), use.stripe.id);
  }
  pool->store().log().flush();
  crash();
  settle();
  cut_power();
  io->clear_rules();
  remove_everywhere("meta/");
  Files saved = extract();
  std::erase_if(saved, [](const auto& file) { return file.first.starts_with("lost+found"); });
  EXPECT_TRUE(saved == old);
}

TEST_F(Salvage, APowerCutDuringTheRepairLosesNothing) {
  create(6);
  write_files("f", 120);
  close();
  // Or else a later cut could bring back logs that were deleted, and with them the lost records.
  cut_power();
  remove_everywhere(".log");
  remove_everywhere("checkpoint/");
  ASSERT_TRUE(zero_sectors(1, 1));
  const Files before = extract();
  for (const std::string& disk : disks) io->copy_disk(disk, disk + "-intact");
  for (uint64_t changes = random() % 8;; changes += 8 + changes / 3) {
    io->cut_power_after(changes, SimLoss::random);
    serve_unmounted(disks, options, accept_loss);
    const bool done = io->powered();
    io->power_on();
    ASSERT_EQ(differences(extract(), before), "") << changes;
    if (done) break;
    for (const std::string& disk : disks) io->copy_disk(disk + "-intact", disk);
  }
}

TEST_F(Salvage, ReedSolomonIsKnownAgainWithoutAShardToSpare) {
  create(3, "2+1");
  write_files("f", 120);
  close();
  remove_everywhere("checkpoint/");
  ASSERT_TRUE(zero_sectors(0, 1));
  io->unplug(disks[0]);
  EXPECT_GE(extract().size(), 120);
}

TEST_F(Salvage, AnUnfinishedReceiveIsNotResumedOverAGap) {
  create(3, "2+1");
  write_files("f", 120);
  pool->tree().snapshots().create("a");
  std::string stream;
  const auto unwatched = [](uint64_t, uint64_t) {};
  const auto keep = [&](Bytes bytes) { stream += as_text(bytes); };
  send_snapshot(pool->tree(), {.snapshot = "a", .frame_bytes = 4000}, keep, unwatched);
  pool->tree().snapshots().remove("a");
  size_t given = 0;
  FrameReader half([&](MutableBytes into) {
    const size_t length = std::min(into.size(), stream.size() / 2 - given);
    given += stream.copy(reinterpret_cast<char*>(into.data()), length, given);
    return length;
  });
  ASSERT_TRUE(half.start_stream());
  EXPECT_THROW(pool->parts().inbox->receive(half, unwatched), InterruptedReceive);
  EXPECT_EQ(status()["receives"].size(), 1U);
  close();
  remove_everywhere("checkpoint/");
  ASSERT_TRUE(zero_sectors(1, 1));
  serve_unmounted(disks, options, accept_loss);
  open();
  settle();
  EXPECT_EQ(status()["receives"], Json::array());
  EXPECT_LE(read_lines(View(pool->meta())).size(), 1U);
}

TEST_F(Salvage, OneLostSectorCostsNoFileThatHasATwin) {
  create(6);
  write_files("f", 250);
  close();
  remove_everywhere("checkpoint/");
  // In so small a table, the others hit both twins, the tail, or the table's own index.
  EXPECT_GE(std::ranges::count(sweep_sectors({}, 1), 0), 3);
}

TEST_F(Salvage, AnOlderCheckpointFillsGapsButNeverFalsifies) {
  create(6);
  write_files("f", 300);
  close();
  const Files earlier = model;
  std::map<std::string, std::string> checkpoint;
  for (const std::string& name : io->files(disks[5], "checkpoint/")) {
    checkpoint[name] = io->contents(disks[5], name);
  }
  open();
  int turn = 0;
  for (const auto& [name, bytes] : earlier) {
    if (++turn % 5 == 0) remove(name);
    if (turn % 5 == 1) write(name, 700, bytes.size() / 2);
  }
  write_files("g", 100);
  close();
  remove_everywhere("checkpoint/");
  for (const auto& [name, bytes] : checkpoint) io->set_contents(disks[5], name, bytes);
  // Only the 61 files that were changed and the 101 new ones are at stake.
  EXPECT_LE(sweep_sectors(earlier, 3).back(), 162);
}

}  // namespace
}  // namespace mendfs
