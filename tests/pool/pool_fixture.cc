#include "tests/pool/pool_fixture.h"

#include <sys/stat.h>

#include <algorithm>
#include <cstring>

#include "base/error.h"
#include "base/log.h"

namespace mendfs {

PoolTest::PoolTest() {
  set_log(LogTarget::nowhere, LogLevel::error);
  options.members = {.io = io, .disk = {.run_inline = true}};
  options.background = false;
  options.grace.reset();
  options.on_event = [this](const Event& event) { events.push_back(event); };
}

void PoolTest::create(int count, const std::string& spec, uint64_t capacity) {
  for (int i = 0; i < count; ++i) new_disk(capacity);
  Pool::create(disks, {.members = options.members, .spec = spec, .shard_bytes = kShardBytes});
  open();
}

std::string PoolTest::new_disk(uint64_t capacity) {
  return disks.emplace_back(io->add_disks(1, capacity)[0]);
}

std::vector<std::string> PoolTest::present() const {
  std::vector<std::string> found = disks;
  std::erase_if(found, [&](const std::string& disk) {
    try {
      return io->open_directory(disk)->list(".").empty();
    } catch (const Error&) {
      return true;
    }
  });
  return found;
}

void PoolTest::open() { pool = Pool::open({present()[0]}, options); }

void PoolTest::close() {
  if (pool) pool->close();
  pool.reset();
}

void PoolTest::crash() {
  io->cut_power();
  pool.reset();
  io->power_on();
  open();
}

void PoolTest::settle() {
  for (int ticks = 0; pool->tick(); ++ticks) ASSERT_LT(ticks, 10000) << "the pool never settles";
}

void PoolTest::write(const std::string& name, uint64_t size, uint64_t offset) {
  Tree& tree = pool->tree();
  const auto found = tree.lookup(kRootInode, name);
  const InodeId id = found ? found->id : tree.make(kRootInode, name, {.mode = S_IFREG | 0644}).id;
  std::vector<uint8_t>& contents = model[name];
  std::vector<uint64_t> words(divide_up(size, 8));
  uint64_t word = random();
  for (uint64_t *at = words.data(), *end = at + words.size(); at != end; ++at) {
    *at = word = word * 6364136223846793005 + 1442695040888963407;
  }
  tree.write(id, offset, {reinterpret_cast<const uint8_t*>(words.data()), size});
  contents.resize(std::max(contents.size(), offset + size));
  if (size > 0) std::memcpy(contents.data() + offset, words.data(), size);
}

void PoolTest::remove(const std::string& name) {
  pool->tree().unlink(kRootInode, name);
  model.erase(name);
}

void PoolTest::put_stripes(const std::string& name, uint64_t count) {
  write(name, count * pool->store().log().stripe_capacity());
  pool->store().log().flush();
}

uint64_t PoolTest::fill() {
  const std::string prefix = "fill" + std::to_string(model.size()) + "-";
  constexpr uint64_t kFileBytes = 128 * kKiB;
  for (uint64_t files = 0;; ++files) {
    try {
      write(prefix + std::to_string(files), kFileBytes);
    } catch (const Error& error) {
      EXPECT_EQ(error.code(), ENOSPC) << error.what();
      pool->store().log().commit();
      return files * kFileBytes;
    }
  }
}

void PoolTest::expect_contents() {
  for (const auto& [name, expected] : model) {
    const auto file = pool->tree().lookup(kRootInode, name);
    if (!file) FAIL() << name << " is gone";
    std::vector<uint8_t> actual(file->size);
    ASSERT_EQ(pool->tree().read(file->id, 0, actual), expected.size()) << name;
    ASSERT_TRUE(actual == expected) << name;
  }
}

void PoolTest::expect_contents_without(const std::vector<std::string>& gone) {
  close();
  for (const std::string& disk : gone) io->unplug(disk);
  options.members.read_only = true;
  open();
  expect_contents();
  close();
  options.members.read_only = false;
  for (const std::string& disk : gone) io->plug(disk);
}

void PoolTest::expect_healthy() {
  ask({{"verb", "fsck"}});
  EXPECT_EQ(ask({{"verb", "status"}})["state"], "healthy");
  expect_contents();
}

Json PoolTest::ask(const Json& request, int exit_status) {
  Json result = serve(*pool, request);
  EXPECT_EQ(result["exit_status"], exit_status) << request << " gave " << result;
  return result;
}

Json PoolTest::ask_unmounted(const Json& request, int exit_status) {
  close();
  Json result = serve_unmounted({present()[0]}, options, request);
  EXPECT_EQ(result["exit_status"], exit_status) << request << " gave " << result;
  return result;
}

void PoolTest::expect_refusal(const Json& request, const std::string& reason) {
  close();
  io->reset_counters();
  const std::string error = ask_unmounted(request, 2).value("error", "");
  EXPECT_NE(error.find(reason), std::string::npos) << error;
  EXPECT_EQ(io->counters().changes, 0) << request;
}

Json PoolTest::status() { return serve(*pool, {{"verb", "status"}}); }

Json PoolTest::disk_status(const std::string& path) {
  const Json all = status();
  for (const Json& disk : all["disks"]) {
    if (disk["path"] == path) return disk;
  }
  return nullptr;
}

std::vector<std::string> PoolTest::shards(const std::string& disk) const {
  return io->files(disk, "shards/");
}

void PoolTest::rot(const std::string& disk, size_t stripe) {
  const std::string name = shards(disk).at(stripe);
  for (uint64_t at = 0, size = io->contents(disk, name).size(); at < size; at += kBlockBytes) {
    io->flip_bit(disk, name, at + 9);
  }
}

int PoolTest::count_events(Event::Kind kind) const {
  return static_cast<int>(std::ranges::count(events, kind, &Event::kind));
}

}  // namespace mendfs
