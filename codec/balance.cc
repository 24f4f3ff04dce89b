#include "codec/balance.h"

#include <algorithm>
#include <map>
#include <numeric>
#include <random>
#include <set>

#include "base/mutex.h"

namespace mendfs {
namespace {

using Positions = std::vector<int>;

// [i][j] is the cells read from j to repair i. [i][i] is the cells of i that hold user bytes, so
// that evening out the whole matrix also spreads parity, and with it the healthy reads.
using Loads = std::vector<std::vector<int64_t>>;

constexpr size_t kMostBlocks = 50000;
constexpr size_t kGreedyTurns = 1000;

Loads shard_loads(const Code& code) {
  const int rows = code.rows();
  Loads loads(code.n(), std::vector<int64_t>(code.n()));
  for (const Slot cell : code.data_cells()) ++loads[cell / rows][cell / rows];
  std::vector<Slot> wanted(rows);
  for (int shard = 0; shard < code.n(); ++shard) {
    std::iota(wanted.begin(), wanted.end(), shard * rows);
    if (const auto plan = code.decode_plan(wanted, shard_bit(shard))) {
      for (const Slot cell : plan->reads()) ++loads[shard][cell / rows];
    }
  }
  return loads;
}

// Whether a load depends only on which of its two shards are among the first k.
bool depends_on_roles_only(const Loads& loads, size_t k) {
  std::map<std::tuple<bool, bool, bool>, int64_t> by_roles;
  for (size_t i = 0; i < loads.size(); ++i) {
    for (size_t j = 0; j < loads.size(); ++j) {
      const int64_t usual = by_roles.try_emplace({i < k, j < k, i == j}, loads[i][j]).first->second;
      if (usual != loads[i][j]) return false;
    }
  }
  return true;
}

bool repairs_are_even(const Loads& loads) {
  for (size_t i = 0; i < loads.size(); ++i) {
    for (size_t j = 0; j < loads.size(); ++j) {
      if (i != j && loads[i][j] != loads[0][1]) return false;
    }
  }
  return true;
}

// Then any order is balanced. In this one, a stripe's data goes on where that of the last ended, so
// a sequential reader comes to each disk in turn.
std::vector<Positions> rotating_cycle(int n, int k) {
  std::vector<Positions> cycle;
  const int lap = n / std::gcd(n, k);
  for (int turn = 0; turn < n; ++turn) {
    Positions& positions = cycle.emplace_back(n);
    for (int shard = 0; shard < n; ++shard) positions[shard] = (turn * k + turn / lap + shard) % n;
  }
  return cycle;
}

// Sets of m disks that hold every pair of disks equally often: a balanced incomplete block design.
// Empty if the only design known has too many blocks.
std::vector<ShardSet> block_design(int n, int m) {
  std::vector<ShardSet> blocks;
  if (n == 13 && m == 4) {
    for (int shift = 0; shift < n; ++shift) {
      blocks.push_back(0);
      for (const int point : {0, 1, 3, 9}) blocks.back() |= shard_bit((point + shift) % n);
    }
    return blocks;
  }
  // All m-subsets. Each is followed by its rotations, and these orbits are shuffled, so that part
  // of a cycle is already spread well.
  std::set<ShardSet> seen;
  std::vector<std::vector<ShardSet>> orbits;
  std::vector<char> chosen(n);
  std::fill_n(chosen.begin(), m, 1);
  do {
    for (int shift = 0; shift < n; ++shift) {
      ShardSet block = 0;
      for (int disk = 0; disk < n; ++disk) {
        if (chosen[disk]) block |= shard_bit((disk + shift) % n);
      }
      if (!seen.insert(block).second) break;
      if (shift == 0) orbits.emplace_back();
      orbits.back().push_back(block);
    }
    if (seen.size() > kMostBlocks) return {};
  } while (std::prev_permutation(chosen.begin(), chosen.end()));
  std::shuffle(orbits.begin(), orbits.end(), std::minstd_rand(n));
  for (const auto& orbit : orbits) blocks.insert(blocks.end(), orbit.begin(), orbit.end());
  return blocks;
}

// Section 4 of Yang, Tang and Li: parity goes on the blocks of a design, which is exactly even.
std::vector<Positions> design_cycle(int n, int m) {
  std::vector<Positions> cycle;
  for (const ShardSet block : block_design(n, m)) {
    Positions& positions = cycle.emplace_back(n);
    std::iota(positions.begin(), positions.end(), 0);
    std::stable_partition(positions.begin(), positions.end(),
                          [&](int disk) { return (block & shard_bit(disk)) == 0; });
  }
  return cycle;
}

// The part of the growth in the sum of squared disk loads that depends on where a and b go.
int64_t crowding(const Loads& shards, const Loads& disks, const Positions& at, size_t a, size_t b) {
  int64_t sum = 0;
  for (size_t other = 0; other < at.size(); ++other) {
    for (const size_t moved : {a, b}) {
      sum += shards[moved][other] * disks[at[moved]][at[other]];
      if (other != a && other != b) sum += shards[other][moved] * disks[at[other]][at[moved]];
    }
  }
  return sum;
}

// Where repairs favour certain helpers no design fits. Each turn then starts from a shuffle, and
// keeps the swaps that move its load to the pairs of disks that have had least.
std::vector<Positions> greedy_cycle(const Loads& shards) {
  const size_t n = shards.size();
  std::minstd_rand random(n);
  Loads disks(n, std::vector<int64_t>(n));
  Positions at(n);
  std::iota(at.begin(), at.end(), 0);
  std::vector<Positions> cycle;
  while (cycle.size() < kGreedyTurns) {
    std::shuffle(at.begin(), at.end(), random);
    for (size_t trial = 0; trial < 3 * n; ++trial) {
      const size_t a = trial % n;
      const size_t b = random() % n;
      const int64_t before = crowding(shards, disks, at, a, b);
      std::swap(at[a], at[b]);
      if (crowding(shards, disks, at, a, b) > before) std::swap(at[a], at[b]);
    }
    for (size_t i = 0; i < n; ++i) {
      for (size_t j = 0; j < n; ++j) disks[at[i]][at[j]] += shards[i][j];
    }
    cycle.push_back(at);
  }
  return cycle;
}

const std::vector<Positions>& cycle_of(const Code& code) {
  static Mutex mutex;
  static std::map<std::string, std::vector<Positions>> by_spec GUARDED_BY(mutex);
  const MutexLock lock(mutex);
  std::vector<Positions>& cycle = by_spec[code.spec()];
  if (cycle.empty()) {
    const Loads loads = shard_loads(code);
    if (repairs_are_even(loads)) {
      cycle = rotating_cycle(code.n(), code.k());
    } else if (depends_on_roles_only(loads, code.k())) {
      cycle = design_cycle(code.n(), code.n() - code.k());
    }
    if (cycle.empty()) cycle = greedy_cycle(loads);
  }
  return cycle;
}

}  // namespace

std::vector<int> balanced_positions(const Code& code, uint64_t turn) {
  const std::vector<Positions>& cycle = cycle_of(code);
  return cycle[turn % cycle.size()];
}

uint64_t balance_cycle(const Code& code) { return cycle_of(code).size(); }

}  // namespace mendfs
