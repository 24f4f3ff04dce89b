#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "codec/algebra/shard_set.h"
#include "codec/run/plan.h"

namespace mendfs {

struct Construction;  // codec/algebra/construction.h

// What decoding does where no repair of the family's applies.
enum class Planning {
  plain,   // It reads as much as the stripe holds, and all surviving data cells before any parity.
  search,  // For whole shards, it looks for fewer cells. See codec/algebra/read_search.h.
};

// A systematic linear code, verified to survive any tolerates() lost shards. Thread-safe.
class Code {
 public:
  // Searches from a fixed seed and verifies. Throws EINVAL, naming the rule and a near valid SPEC.
  static std::shared_ptr<const Code> from_spec(std::string_view spec);

  // The stored form holds every coefficient, so loading searches nothing, and a later change to a
  // search cannot change a pool's code. Loading checks its input and throws EIO.
  [[nodiscard]] std::string serialize() const;
  static std::shared_ptr<const Code> deserialize(std::string_view stored);

  [[nodiscard]] const std::string& spec() const;  // Canonical.
  [[nodiscard]] const Construction& construction() const;
  [[nodiscard]] int n() const;
  [[nodiscard]] int k() const;
  [[nodiscard]] int tolerates() const;
  // Cells per shard as stored: alpha, or twice that where a GF(2^16) symbol takes two cells.
  [[nodiscard]] int rows() const;
  // The cells that hold user bytes, ascending.
  [[nodiscard]] const std::vector<Slot>& data_cells() const;

  // Reads the data cells and writes all others.
  [[nodiscard]] const Plan& encode_plan() const;

  // The cheapest known plan that yields `wanted`, ascending cells of lost shards, and reads no lost
  // shard. For one whole shard that is the family's repair, and it never reads more than plain
  // decoding. Null if the survivors do not determine the cells. Cached, so cheap to call again.
  [[nodiscard]] std::shared_ptr<const Plan> decode_plan(std::span<const Slot> wanted, ShardSet lost,
                                                        Planning planning = Planning::search) const;

  struct State;
  explicit Code(std::unique_ptr<State> state);
  ~Code();

 private:
  std::unique_ptr<State> state_;
};

}  // namespace mendfs
