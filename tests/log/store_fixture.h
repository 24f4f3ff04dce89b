#pragma once

#include <gtest/gtest.h>

#include <optional>

#include "base/log.h"
#include "fs/shard/shard_file.h"
#include "tests/support/seed.h"
#include "tests/support/test_store.h"

namespace mendfs {

constexpr size_t kStripeBytes = 256 * kKiB;  // Of the default TestStore.

struct Written {
  Location place;
  std::vector<uint8_t> bytes;
};

class StoreTest : public testing::Test {
 protected:
  void start(TestStoreOptions options = {}) {
    set_log(LogTarget::nowhere, LogLevel::error);
    pool_.emplace(std::move(options));
  }
  Store& store() { return *pool_->store; }
  SimIo& io() { return *pool_->io; }

  void write(size_t size, Origin origin = {}, Purpose purpose = Purpose::user) {
    const auto bytes = random_bytes(random_, size);
    const auto room = store().log().make_room(size, purpose, origin);
    Txn txn(*pool_->meta);
    const uint8_t* next = bytes.data();
    for (const Location& place : store().log().append(room, txn, bytes)) {
      store().log().retain(txn, place);
      written_.push_back({place, {next, next + place.length}});
      next += place.length;
    }
  }

  void release_all() {
    Txn txn(*pool_->meta);
    for (const Written& one : std::exchange(written_, {})) store().log().release(txn, one.place);
  }

  Pin pin(StripeId id) { return store().log().pin(View(*pool_->meta), id); }

  std::vector<uint8_t> read(const Location& place, Access access = Access::random) {
    std::vector<uint8_t> bytes(place.length);
    store().log().read(pin(place.stripe), place.offset, bytes, access);
    return bytes;
  }

  void expect_all_read_back() {
    for (const Access access : {Access::random, Access::sequential}) {
      for (const Written& one : written_) ASSERT_TRUE(read(one.place, access) == one.bytes);
    }
  }

  // Writes and seals one full stripe.
  Stripe one_stripe() {
    write(kStripeBytes);
    store().log().flush();
    return store().table().stripes({}, 100).back().stripe;
  }

  std::string path_of(DiskId disk) { return pool_->members->disk(disk)->path(); }
  void flip(const Stripe& stripe, int shard, uint64_t offset) {
    io().flip_bit(path_of(stripe.disks[shard]), ShardName{stripe.id, shard}.path(), offset);
  }
  size_t shard_files() {
    size_t count = 0;
    for (const std::string& path : pool_->paths) count += io().files(path, "shards/").size();
    return count;
  }

  std::mt19937_64 random_ = seeded_random();
  std::optional<TestStore> pool_;
  std::vector<Written> written_;
};

}  // namespace mendfs
