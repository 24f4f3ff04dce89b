#pragma once

#include <cstdint>
#include <optional>
#include <random>
#include <span>
#include <vector>

#include "codec/algebra/construction.h"
#include "codec/algebra/shard_set.h"

namespace mendfs {

// What a family needs to find coefficients: random draws from a fixed seed, and the verifier. The
// budget counts arithmetic, not time, so that one SPEC gives one code on every machine.
class Search {
 public:
  // Without `verifying` it finds no failures, so that the first draw stands.
  explicit Search(bool verifying = true) : verifying_(verifying) {}

  // A field element other than 0 and 1.
  uint8_t draw() { return static_cast<uint8_t>(2 + below(254)); }
  uint64_t below(uint64_t bound) { return random_() % bound; }

  // Up to `most` of the sets of layout.tolerates lost shards that cannot be decoded. Throws EINVAL
  // once the budget is spent, so a family may simply draw until this is empty.
  std::vector<ShardSet> failures(const Construction& code, size_t most = 1);
  // The same, among the given sets only.
  std::vector<ShardSet> failures_among(const Construction& code, std::span<const ShardSet> losses,
                                       size_t most);

  // From 0 to 1.
  [[nodiscard]] double budget_spent() const;

 private:
  void spend(uint64_t work);

  bool verifying_;
  std::mt19937_64 random_{1};  // NOLINT(cert-msc32-c,cert-msc51-cpp): fixed on purpose.
  uint64_t work_ = 0;
  std::optional<uint64_t> verified_;  // The checksum of the last code that had no failure.
};

// Every set of `size` of n shards.
std::vector<ShardSet> shard_sets(int n, int size);
// How many losses of layout.tolerates shards there are.
double loss_patterns(const Layout& layout);
// About how much of the budget it takes to verify one code of this layout.
double verification_share(const Layout& layout);

}  // namespace mendfs
