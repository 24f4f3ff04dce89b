#pragma once

#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "codec/algebra/construction.h"

// What a code costs, and how near it comes to the known bounds. All is counted from layouts.
namespace mendfs {

// The cells of a repair, as a disk sees them.
struct ReadPattern {
  int helpers = 0;
  int runs = 0;  // Of adjacent bytes, over all helpers. Checksums lie before the first cell.
};
ReadPattern read_pattern(std::span<const Slot> reads, int alpha);

// Means are over the n repairs of one shard.
struct Costs {
  double usable = 0;  // User bytes per stored byte.
  double repair_cells = 0;
  double of_reed_solomon = 0;  // Which reads as much as the stripe holds of user bytes.
  double helpers = 0;
  double runs_per_helper = 0;
  double shards_per_run = 0;  // The size of a run, as a fraction of a shard.
};
Costs costs_of(const Layout& layout);

// What a user must know of this code in a pool, as a sentence. Mostly empty.
std::string pool_caveat(const Layout& layout);

bool is_mds(const Layout& layout);

// No code of this size and tolerance repairs with less, on average. For an MDS code it is
// (n - 1) * alpha / m. Codes that store less data have a lower bound.
double cut_set_cells(const Layout& layout);

// "Perfect bandwidth", k + alpha - 1: the bound for an MDS code with alpha <= m.
std::optional<int> perfect_cells(const Layout& layout);

// A theorem of Hulett and Wootters that keeps codes of this shape from perfect bandwidth.
struct Obstruction {
  int theorem;
  std::string_view statement;
};
std::vector<Obstruction> piggybacking_limits(const Layout& layout);

// The codes of every family that a pool accepts, as wide and as tolerant as this one, which is
// among them. Fewest repair reads first. Leaves out a code that another of its family outdoes.
std::vector<Layout> ranked_rivals(const Layout& layout);

// The default codes of wider shapes with the same parity, up to this many disks.
std::vector<Layout> wider_choices(const Layout& layout, int disks);

// The locally repairable code of Windows Azure, for comparison only: k data shards in nearly equal
// groups with one parity each, and n - k - groups parities over all the data.
struct AzureLrc {
  int n;
  int k;
  int groups;

  [[nodiscard]] int tolerates() const { return n - k - groups + 1; }
  [[nodiscard]] Costs costs() const;
};

}  // namespace mendfs
