#include "codec/algebra/search.h"

#include <algorithm>
#include <cerrno>

#include "base/bytes.h"
#include "base/error.h"
#include "codec/algebra/generator.h"

namespace mendfs {
namespace {

// In the units of gf::Basis::work. About 12 seconds on a current server core.
constexpr double kBudget = 4e11;
// Beyond this many, a search would not finish even if verifying did, and their list grows large.
constexpr double kMaxPatterns = 4e6;
// Building a generator matrix, for each term of the code, and starting on a loss pattern.
constexpr uint64_t kTermWork = 10000;
constexpr uint64_t kPatternWork = 4000;

void add_sets(std::vector<ShardSet>& sets, ShardSet chosen, int below, int more) {
  if (more == 0) {
    sets.push_back(chosen);
    return;
  }
  for (int shard = more - 1; shard < below; ++shard) {
    add_sets(sets, chosen | shard_bit(shard), shard, more - 1);
  }
}

}  // namespace

std::vector<ShardSet> shard_sets(int n, int size) {
  std::vector<ShardSet> sets;
  add_sets(sets, 0, n, size);
  return sets;
}

double loss_patterns(const Layout& layout) {
  double patterns = 1;
  for (int i = 0; i < layout.tolerates; ++i) patterns = patterns * (layout.n - i) / (i + 1);
  return patterns;
}

double verification_share(const Layout& layout) {
  const double patterns = loss_patterns(layout);
  // Scanning a matrix of this side, and a few row operations for each of its rows.
  const double side = static_cast<double>(layout.data_cells.size()) * layout.tolerates / layout.n;
  const double work = patterns * (kPatternWork + side * (32 * side + 2048));
  return std::max(work / kBudget, patterns / kMaxPatterns);
}

std::vector<ShardSet> Search::failures(const Construction& code, size_t most) {
  if (!verifying_) return {};
  const uint64_t fingerprint = checksum(as_bytes(encode_construction(code)));
  if (verified_ == fingerprint) return {};
  std::vector<ShardSet> failed =
      failures_among(code, shard_sets(code.layout.n, code.layout.tolerates), most);
  if (failed.empty()) verified_ = fingerprint;
  return failed;
}

std::vector<ShardSet> Search::failures_among(const Construction& code,
                                             std::span<const ShardSet> losses, size_t most) {
  require(most > 0);
  const uint64_t data_cells = code.layout.data_cells.size() * code.symbol_cells;
  if (data_cells * (code.cell_count() - data_cells) > kMaxGeneratorBytes) {
    fail(EINVAL, "it has too many cells to verify");
  }
  for (const Step& step : code.encode) spend((1 + step.terms.size()) * (kTermWork + data_cells));
  const Generator generator(code);
  std::vector<ShardSet> failed;
  for (const ShardSet lost : losses) {
    const Generator::Survivors survivors = generator.after(lost);
    spend(kPatternWork + survivors.work);
    if (!survivors.decodable) failed.push_back(lost);
    if (failed.size() == most) break;
  }
  return failed;
}

double Search::budget_spent() const { return static_cast<double>(work_) / kBudget; }

void Search::spend(uint64_t work) {
  work_ += work;
  if (budget_spent() > 1) {
    fail(EINVAL, "the search ended before it had verified coefficients that survive every loss");
  }
}

}  // namespace mendfs
