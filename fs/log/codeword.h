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
  Codeword(const PoolId& pool, SharedKeys keys, Budget& budget, const Unsealed& source, Fill fill);

  // Without disks.
  [[nodiscard]] const StripeLayout& layout() const { return layout_; }
  // The first that needs parity has it computed.
  std::shared_ptr<const ShardImage> image(int shard);
  // The parity is freed once its images are. Should a write fail, it is computed again.
  void drop_parity();

 private:
  struct Home {
    bool is_data = false;
    uint64_t offset = 0;
  };
  [[nodiscard]] const Chunks& chunks_of(const Home& home) const;
  void encode();

  PoolId pool_;
  SharedKeys keys_;
  StripeLayout layout_;
  Budget& budget_;
  std::shared_ptr<Chunks> data_;
  std::shared_ptr<Chunks> parity_;  // Null until it is computed.
  std::vector<Home> homes_;         // By cell.
  std::vector<std::shared_ptr<const ShardImage>> images_;
};

}  // namespace mendfs
