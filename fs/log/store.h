#pragma once

#include <memory>

#include "fs/log/mender.h"
#include "fs/log/stripe_log.h"
#include "fs/log/stripe_table.h"

namespace mendfs {

struct StoreOptions {
  // Seals and commits in threads of its own. Without it all work is done in the caller's thread,
  // and only commit() commits.
  bool background = true;
};

// Opens and closes the stripes of a pool. Files use its log, and jobs its table and its mender too.
class Store {
 public:
  // Writes a new pool's code and geometry. Stripes are full at about `shard_bytes` a shard.
  static constexpr uint64_t kDefaultShardBytes = 32 * kMiB;
  static void format(MetaStore& meta, const Code& code, uint64_t shard_bytes = kDefaultShardBytes);

  // Recovers the unsealed stripes, and writes nothing until start_writing().
  Store(Members& members, MetaStore& meta, StoreOptions options);
  // Follows MetaStore::start_writing().
  void start_writing();
  // Commits, and records that the pool was closed cleanly. Without it, destruction is a crash.
  void close();
  ~Store();

  [[nodiscard]] Members& members() const;
  [[nodiscard]] MetaStore& meta() const;
  [[nodiscard]] StripeLog& log() { return log_; }
  [[nodiscard]] const StripeTable& table() const { return table_; }
  [[nodiscard]] Mender& mender() { return mender_; }

 private:
  std::unique_ptr<StoreState> state_;
  StripeLog log_{*state_};
  StripeTable table_{*state_};
  Mender mender_{*state_};
};

}  // namespace mendfs
