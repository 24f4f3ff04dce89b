#include "codec/advice/losses.h"

#include <algorithm>
#include <array>
#include <bit>
#include <map>
#include <optional>
#include <random>
#include <utility>

#include "codec/algebra/read_search.h"
#include "codec/algebra/search.h"
#include "codec/families/catalog.h"

namespace mendfs {
namespace {

constexpr int kWidestListed = 24;
constexpr int kDrawnLosses = 512;
constexpr uint64_t kMostSamples = 32;
constexpr uint64_t kLeastSamples = 4;
// Of the search's matrix, in all samples together.
constexpr uint64_t kSampledBytes = uint64_t{2} << 20;

struct Loss {
  ShardSet wanted = 0;
  ShardSet away = 0;
};

// All of them where they are few, and otherwise random ones. At most one shard is away.
std::vector<Loss> list_losses(int n, int lost, int away) {
  std::vector<Loss> losses;
  if (n <= kWidestListed && lost + away == 2) {
    for (const ShardSet wanted : shard_sets(n, lost)) {
      for (const ShardSet others : shard_sets(n, away)) {
        if ((wanted & others) == 0) losses.push_back({wanted, others});
      }
    }
    return losses;
  }
  std::mt19937_64 random(1);  // NOLINT(cert-msc32-c,cert-msc51-cpp): fixed on purpose.
  losses.resize(kDrawnLosses);
  for (auto& [wanted, others] : losses) {
    while (std::popcount(wanted) < lost) wanted |= shard_bit(static_cast<int>(random() % n));
    while (std::popcount(others) < away)
      others = shard_bit(static_cast<int>(random() % n)) & ~wanted;
  }
  return losses;
}

// Losses cost much the same if the repairs of their shards overlap alike.
using Likeness = std::array<size_t, 4>;
Likeness likeness_of(const Layout& layout, Loss loss) {
  const ShardSet down = loss.wanted | loss.away;
  std::vector<bool> is_read(static_cast<size_t>(layout.n) * layout.alpha);
  size_t unreadable = 0;
  size_t distinct = 0;
  size_t for_wanted = 0;
  size_t runs = 0;
  for (ShardSet rest = down; rest != 0; rest &= rest - 1) {
    const int shard = std::countr_zero(rest);
    const std::vector<Slot>& reads = layout.repairs[shard].reads;
    if ((loss.wanted & shard_bit(shard)) != 0) for_wanted += reads.size();
    for (const Slot cell : reads) {
      unreadable += down >> (cell / layout.alpha) & 1;
      distinct += is_read[cell] ? 0 : 1;
      is_read[cell] = true;
    }
  }
  for (size_t cell = 1; cell < is_read.size(); ++cell)
    runs += is_read[cell] && !is_read[cell - 1] ? 1 : 0;
  return {unreadable, distinct, for_wanted, runs};
}

// As Code::decode_plan and a rebuild choose. Empty for plain decoding.
std::vector<Slot> reads_for(const Construction& code, const ReadSearch& search, Loss loss,
                            uint64_t shard_bytes) {
  if (std::has_single_bit(loss.wanted)) {
    const std::vector<Slot>& reads = code.layout.repairs[std::countr_zero(loss.wanted)].reads;
    const auto is_away = [&](Slot cell) {
      return (loss.away >> (cell / code.layout.alpha) & 1) != 0;
    };
    if (std::ranges::none_of(reads, is_away)) return reads;
  }
  std::vector<Slot> reads = search.find(loss.wanted, loss.away);
  if (head_time(reads, code.rows(), shard_bytes) >= plain_head_time(code.layout, shard_bytes))
    return {};
  return reads;
}

LossCosts estimate(const Construction& code, const ReadSearch& search, int lost, int away,
                   uint64_t shard_bytes) {
  const Layout& layout = code.layout;
  std::multimap<Likeness, Loss> losses;
  for (const Loss loss : list_losses(layout.n, lost, away))
    losses.emplace(likeness_of(layout, loss), loss);
  const uint64_t samples = std::min<uint64_t>(
      losses.size(), std::clamp(kSampledBytes / (1 + ReadSearch::matrix_bytes(code)), kLeastSamples,
                                kMostSamples));
  LossCosts costs{lost, away, 0, 0};
  std::optional<Likeness> last;
  std::vector<Slot> reads;
  for (uint64_t i = 0; i < samples; ++i) {
    const auto place = static_cast<ptrdiff_t>((2 * i + 1) * losses.size() / (2 * samples));
    const auto& [likeness, loss] = *std::next(losses.begin(), place);
    if (std::exchange(last, likeness) != likeness)
      reads = reads_for(code, search, loss, shard_bytes);
    costs.bytes += reads.empty() ? 1
                                 : static_cast<double>(reads.size()) /
                                       static_cast<double>(layout.data_cells.size());
    costs.head_time += reads.empty() ? 1
                                     : head_time(reads, layout.alpha, shard_bytes) /
                                           plain_head_time(layout, shard_bytes);
  }
  costs.bytes /= static_cast<double>(samples);
  costs.head_time /= static_cast<double>(samples);
  return costs;
}

}  // namespace

std::vector<LossCosts> costs_of_losses(const Layout& layout, int most, uint64_t shard_bytes) {
  if (layout.tolerates < 2 || !pool_objection(layout).empty()) return {};
  Construction code{.layout = layout};
  if (ReadSearch::matrix_bytes(code) != 0) code = unverified_construction(layout);
  const ReadSearch search(code);
  std::vector<LossCosts> costs{estimate(code, search, 1, 1, shard_bytes)};
  for (int lost = 2; lost <= std::min(most, layout.tolerates); ++lost) {
    costs.push_back(estimate(code, search, lost, 0, shard_bytes));
  }
  return costs;
}

}  // namespace mendfs
