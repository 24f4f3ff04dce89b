#pragma once

#include <memory>
#include <vector>

#include "fs/log/unsealed.h"
#include "fs/shard/shard_file.h"

namespace mendfs {

// All cells of a closed stripe in memory, for one attempt to seal it. Data cells stay where they
// were appended. For one thread at a time.
class Codeword {
 public:
  Codeword(const PoolId& pool, Budget& budget, const Unsealed& source, Fill fill);

  // Without disks.
  [[nodiscard]] const StripeLayout& layout() const { return layout_; }
  // The first that needs parity has it computed.
  std::shared_ptr<const ShardImage> image(int shard);

 private:
  struct Memory;
  struct Home {
    const Chunks* chunks = nullptr;
    uint64_t offset = 0;
  };
  void encode();

  PoolId pool_;
  StripeLayout layout_;
  std::shared_ptr<Memory> memory_;
  std::vector<Home> homes_;  // By cell.
  bool encoded_ = false;
  std::vector<std::shared_ptr<const ShardImage>> images_;
};

}  // namespace mendfs
