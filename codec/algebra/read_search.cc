#include "codec/algebra/read_search.h"

#include <algorithm>
#include <bit>
#include <limits>
#include <optional>
#include <random>
#include <utility>

#include "base/bytes.h"
#include "codec/run/field.h"

// Each parity check is an equation in the cells. The lost cells use up one each, and every spare
// equation can cancel one more cell from the others. What is left in the equations of the wanted
// cells must be read. A code with structure lets many more cells cancel than were chosen, so the
// choice matters. It is improved as in the simplex method, by exchanging the chosen cells.
namespace mendfs {
namespace {

// The wanted cells' equations are replaced by so many random sums of them, which hold the same
// cells.
constexpr size_t kSketchRows = 4;
constexpr size_t kRowAlignment = 64;
constexpr uint64_t kMostMatrixBytes = 4 * kMiB;
// In bytes of the matrix for each move, of which a core does about 2e9 a second.
constexpr double kWorkForAllLosses = 5e8;
constexpr double kMostMoves = 600;
constexpr Slot kLongestRunMoved = 4;
// In cells: how much worse a move may be, and what a cell's worth of head time counts, below and
// above that of plain decoding.
constexpr Slot kMostSetback = 4;
constexpr double kHeadTimeWeight = 0.1;
constexpr double kExcessTimeWeight = 10;

size_t row_bytes(const Construction& code) { return round_up(code.cell_count(), kRowAlignment); }

// Equations, of which each is the only one to hold its pivot.
struct Tableau {
  [[nodiscard]] size_t size() const { return pivots.size(); }
  std::span<uint8_t> row(size_t index) { return {&factors[index * width], width}; }
  [[nodiscard]] uint8_t at(size_t index, Slot cell) const { return factors[index * width + cell]; }

  void pivot(size_t index, Slot cell) {
    if (std::exchange(pivots[index], cell) == cell) return;
    const uint8_t scale = gf::inverse(at(index, cell));
    for (size_t other = 0; other < size(); ++other) {
      if (other != index && at(other, cell) != 0)
        gf::add_scaled(row(other), row(index), gf::mul(scale, at(other, cell)));
    }
  }

  size_t width = 0;
  std::vector<uint8_t> factors;
  std::vector<Slot> pivots;
};

// The sketch of the wanted cells' equations, and then the spare ones. No lost cell is left in any.
// Nothing if the wanted cells cannot be solved for.
std::optional<Tableau> set_aside_lost(Tableau checks, int rows, ShardSet wanted, ShardSet away,
                                      std::mt19937_64& random) {
  enum class Use : uint8_t { spare, for_away, for_wanted };
  std::vector<Use> uses(checks.size());
  std::vector<Slot> lost;
  for (const auto& [shards, use] :
       {std::pair(away, Use::for_away), std::pair(wanted, Use::for_wanted)}) {
    for (ShardSet rest = shards; rest != 0; rest &= rest - 1) {
      for (const Slot cell : cells_of_shards(std::countr_zero(rest), 1, rows)) {
        lost.push_back(cell);
        size_t index = 0;
        while (index < uses.size() && (uses[index] != Use::spare || checks.at(index, cell) == 0))
          ++index;
        if (index == uses.size() && use == Use::for_wanted) return std::nullopt;
        if (index == uses.size()) continue;
        checks.pivot(index, cell);
        uses[index] = use;
      }
    }
  }
  Tableau left{checks.width, std::vector<uint8_t>(kSketchRows * checks.width),
               std::vector<Slot>(kSketchRows)};
  for (size_t index = 0; index < checks.size(); ++index) {
    const std::span<const uint8_t> row = checks.row(index);
    if (uses[index] == Use::spare) {
      left.factors.insert(left.factors.end(), row.begin(), row.end());
      left.pivots.push_back(checks.pivots[index]);
    }
    for (size_t sum = 0; uses[index] == Use::for_wanted && sum < kSketchRows; ++sum) {
      gf::add_scaled(left.row(sum), row, static_cast<uint8_t>(random()));
    }
  }
  for (size_t sum = 0; sum < kSketchRows; ++sum) {
    for (const Slot cell : lost) left.row(sum)[cell] = 0;
  }
  return left;
}

// A walk over the choices of cells to cancel, which remembers the best that it has seen.
class Walk {
 public:
  Walk(const Construction& code, Tableau start, std::mt19937_64& random)
      : code_(code), random_(random), now_(std::move(start)), skipped_(now_.width) {}

  // Cancels cells in the order of how few of these shards' own repairs read them.
  void start_from_repairs(ShardSet shards) {
    repairs_reading_.assign(code_.cell_count(), 0);
    for (; shards != 0; shards &= shards - 1) {
      for (const Slot cell : code_.stored(code_.layout.repairs[std::countr_zero(shards)].reads))
        ++repairs_reading_[cell];
    }
    std::vector<Slot> order = cells_of_shards(0, code_.layout.n, code_.rows());
    std::ranges::stable_sort(order, {}, [&](Slot cell) { return repairs_reading_[cell]; });
    cancel(now_, order, std::vector<uint32_t>(now_.size()));
    cost_ = appraise(now_);
  }

  void move() {
    trial_ = now_;
    const std::vector<Slot> cells = code_.stored(draw_symbols());
    cancel(trial_, cells, worth_of_equations());
    const double cost = appraise(trial_);
    if (cost > cost_ + below(kMostSetback * code_.symbol_cells + 1)) return;
    std::swap(now_, trial_);
    cost_ = cost;
  }

  std::vector<Slot> take_best() { return std::move(best_); }

 private:
  Slot below(Slot bound) { return static_cast<Slot>(random_() % bound); }

  // Single cells seldom gain anything. So this takes all of a row or a shard that the repairs do
  // without, or else a few neighbours, which may spare a seek.
  std::vector<Slot> draw_symbols() {
    const auto alpha = static_cast<Slot>(code_.layout.alpha);
    const auto n = static_cast<Slot>(code_.layout.n);
    const Slot shard = below(n);
    const Slot row = below(alpha);
    const Slot kind = below(8);
    std::vector<Slot> symbols;
    if (kind < 2) {
      const Slot end = std::min(alpha, row + 1 + below(kLongestRunMoved));
      for (Slot i = row; i < end; ++i) symbols.push_back(shard * alpha + i);
      return symbols;
    }
    const bool by_row = kind % 2 == 0;
    for (Slot i = 0; i < (by_row ? n : alpha); ++i) {
      const Slot symbol = by_row ? (shard + i) % n * alpha + row : shard * alpha + i;
      if (repairs_reading_[size_t{symbol} * code_.symbol_cells] == 0) symbols.push_back(symbol);
    }
    return symbols;
  }

  // Gives each cell in turn the least valuable equation that holds it and no earlier cell has.
  static void cancel(Tableau& tableau, std::span<const Slot> cells, std::vector<uint32_t> worth) {
    constexpr uint32_t kTaken = UINT32_MAX;
    for (const Slot cell : cells) {
      size_t cheapest = 0;
      uint32_t least = kTaken;
      for (size_t index = kSketchRows; index < tableau.size(); ++index) {
        if (worth[index] >= least || tableau.at(index, cell) == 0) continue;
        cheapest = index;
        least = worth[index];
      }
      if (least == kTaken) continue;
      tableau.pivot(cheapest, cell);
      worth[cheapest] = kTaken;
    }
  }

  void mark_skipped(Tableau& tableau) {
    const size_t width = tableau.width;
    const uint8_t* const sums = tableau.factors.data();
    uint8_t* const skipped = skipped_.data();
    for (size_t cell = 0; cell < width; ++cell) {
      uint8_t any = 0;
      for (size_t sum = 0; sum < kSketchRows; ++sum) any |= sums[sum * width + cell];
      skipped[cell] = any == 0 ? 1 : 0;
    }
  }

  // By the cells that would be read again if it got another pivot. Chance settles ties.
  std::vector<uint32_t> worth_of_equations() {
    mark_skipped(now_);
    std::vector<uint32_t> worth(now_.size());
    for (size_t index = kSketchRows; index < now_.size(); ++index) {
      const std::span<const uint8_t> row = now_.row(index);
      uint16_t cells = 0;
      for (size_t cell = 0; cell < row.size(); ++cell)
        cells += static_cast<uint8_t>(row[cell] != 0) & skipped_[cell];
      worth[index] = 16 * cells + below(32);
    }
    return worth;
  }

  double appraise(Tableau& tableau) {
    mark_skipped(tableau);
    reads_.resize(skipped_.size());
    size_t count = 0;
    for (Slot cell = 0; cell < skipped_.size(); ++cell) {
      reads_[count] = cell;
      count += 1 - skipped_[cell];
    }
    reads_.resize(count);
    const double time = head_time(reads_, code_.rows());
    const double excess = time - plain_head_time(code_.layout);
    const double cost =
        static_cast<double>(count) +
        code_.rows() * (kHeadTimeWeight * time + kExcessTimeWeight * std::max(excess, 0.0));
    const bool saves = excess < 0 && count < code_.layout.data_cells.size() * code_.symbol_cells;
    if (saves && cost < least_cost_) {
      least_cost_ = cost;
      best_ = reads_;
    }
    return cost;
  }

  const Construction& code_;
  std::mt19937_64& random_;
  Tableau now_;
  double cost_ = 0;
  std::vector<uint8_t> repairs_reading_;  // By cell.
  double least_cost_ = std::numeric_limits<double>::max();
  std::vector<Slot> best_;
  // Kept only for their memory.
  Tableau trial_;
  std::vector<uint8_t> skipped_;
  std::vector<Slot> reads_;
};

// The ways to choose so many wanted shards, and so many that are away.
double count_losses(int n, int wanted, int away) {
  double count = 1;
  for (int i = 0; i < wanted + away; ++i) count *= (n - i) / (1.0 + (i < wanted ? i : i - wanted));
  return count;
}

}  // namespace

uint64_t ReadSearch::matrix_bytes(const Construction& code) {
  const uint64_t checks = code.cell_count() - code.layout.data_cells.size() * code.symbol_cells;
  const uint64_t bytes = checks * row_bytes(code);
  // Any fewer whole shards than plain decoding reads would contradict the tolerance.
  return code.layout.alpha > 1 && bytes <= kMostMatrixBytes ? bytes : 0;
}

ReadSearch::ReadSearch(const Construction& code)
    : code_(code), parity_cells_(code.parity_cells()), checks_(matrix_bytes(code)) {
  if (checks_.empty()) return;
  // Encodes the identity matrix, whose rows are windows on one buffer.
  const size_t width = row_bytes(code);
  std::vector<uint8_t> unit(2 * width);
  unit[width] = 1;
  std::vector<uint8_t*> cells(code.cell_count());
  for (Slot cell = 0; cell < cells.size(); ++cell) cells[cell] = &unit[width - cell];
  for (size_t i = 0; i < parity_cells_.size(); ++i) cells[parity_cells_[i]] = &checks_[i * width];
  Plan(code.cell_count(), code.encode, parity_cells_).run(cells, width);
  for (const Slot cell : parity_cells_) cells[cell][cell] = 1;
}

std::vector<Slot> ReadSearch::find(ShardSet wanted, ShardSet away) const {
  const int lost = std::popcount(wanted | away);
  if (checks_.empty() || std::cmp_greater_equal(lost * code_.rows(), parity_cells_.size()))
    return {};
  std::mt19937_64 random(1);  // NOLINT(cert-msc32-c,cert-msc51-cpp): fixed on purpose.
  std::optional<Tableau> tableau = set_aside_lost({row_bytes(code_), checks_, parity_cells_},
                                                  code_.rows(), wanted, away, random);
  if (!tableau) return {};
  // In a wide pool with many disks down, one rebuild meets losses of several such kinds.
  const double work = kWorkForAllLosses / (lost > 2 && away != 0 ? lost : 1) /
                      count_losses(code_.layout.n, std::popcount(wanted), std::popcount(away));
  const auto moves =
      static_cast<int>(std::min(work / static_cast<double>(tableau->factors.size()), kMostMoves));

  Walk walk(code_, std::move(*tableau), random);
  // This start is the better, but the walk from it ends worse.
  if (away != 0) walk.start_from_repairs(wanted | away);
  walk.start_from_repairs(wanted);
  for (int i = 0; i < moves; ++i) walk.move();
  return walk.take_best();
}

}  // namespace mendfs
