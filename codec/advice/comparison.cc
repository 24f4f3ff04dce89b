#include "codec/advice/comparison.h"

#include <algorithm>
#include <tuple>

#include "codec/algebra/shard_set.h"
#include "codec/families/catalog.h"

namespace mendfs {
namespace {

// Less is better in each.
std::tuple<double, double, int> demerits(const Layout& layout) {
  const Costs costs = costs_of(layout);
  return {costs.of_reed_solomon, 1 - costs.usable, layout.alpha};
}

bool outdoes(const Layout& a, const Layout& b) {
  const auto [a_reads, a_overhead, a_alpha] = demerits(a);
  const auto [b_reads, b_overhead, b_alpha] = demerits(b);
  return a_reads <= b_reads && a_overhead <= b_overhead && a_alpha <= b_alpha &&
         demerits(a) != demerits(b);
}

std::vector<Layout> rivals_in(const Family& family, const Layout& layout) {
  std::vector<Layout> rivals;
  // Some codes survive m + 1 losses.
  for (int m = std::max(1, layout.tolerates - 1); m <= layout.tolerates; ++m) {
    for (Layout& rival : candidate_layouts(family, layout.n - m, m)) {
      const bool pointless = !is_mds(rival) && costs_of(rival).of_reed_solomon >= 1;
      if (rival.tolerates == layout.tolerates && !pointless && pool_objection(rival).empty()) {
        rivals.push_back(std::move(rival));
      }
    }
  }
  return rivals;
}

// Where no set-transformed code can be verified, another family may still save reads.
Layout wide_choice(int k, int m) {
  Layout usual = default_layout(k, m);
  if (usual.alpha > 1) return usual;
  for (const Layout& rival : ranked_rivals(usual)) {
    if (rival.k == k && rival.proven && is_mds(rival)) return rival;
  }
  return usual;
}

}  // namespace

ReadPattern read_pattern(std::span<const Slot> reads, int alpha) {
  ReadPattern pattern;
  for (size_t i = 0; i < reads.size(); ++i) {
    const bool new_helper = i == 0 || reads[i] / alpha != reads[i - 1] / alpha;
    if (new_helper) ++pattern.helpers;
    if (new_helper && reads[i] % alpha != 0) ++pattern.runs;
    if (new_helper || reads[i] != reads[i - 1] + 1) ++pattern.runs;
  }
  return pattern;
}

Costs costs_of(const Layout& layout) {
  double cells = 0;
  double helpers = 0;
  double runs = 0;
  for (const Repair& repair : layout.repairs) {
    const ReadPattern pattern = read_pattern(repair.reads, layout.alpha);
    cells += static_cast<double>(repair.reads.size());
    helpers += pattern.helpers;
    runs += pattern.runs;
  }
  const auto data = static_cast<double>(layout.data_cells.size());
  return {.usable = data / (layout.n * layout.alpha),
          .repair_cells = cells / layout.n,
          .of_reed_solomon = cells / (layout.n * data),
          .helpers = helpers / layout.n,
          .runs_per_helper = runs / helpers,
          .shards_per_run = cells / (runs * layout.alpha)};
}

std::string pool_caveat(const Layout& layout) {
  const auto combines = [](const Repair& repair) {
    return repair.transfer_cells < repair.reads.size();
  };
  if (std::ranges::none_of(layout.repairs, combines)) return {};
  return "Linebacking saves nothing in a pool: a rebuild reads 100% of what Reed-Solomon reads. "
         "Its "
         "smaller transfer needs helpers that combine their cells, which disks cannot do.";
}

bool is_mds(const Layout& layout) {
  return std::ssize(layout.data_cells) == ptrdiff_t{layout.n - layout.tolerates} * layout.alpha;
}

// Any n - t shards hold all the data. If they were repaired in turn, the i-th got at most alpha
// cells of news, and at most what the n - 1 - i helpers outside the earlier ones sent.
double cut_set_cells(const Layout& layout) {
  const auto data = static_cast<int>(layout.data_cells.size());
  double bound = 0;
  int senders = 0;
  for (int whole = layout.n - layout.tolerates - 1; whole >= 0; --whole) {
    senders += layout.n - 1 - whole;
    bound = std::max(bound, (layout.n - 1.0) * (data - whole * layout.alpha) / senders);
  }
  return bound;
}

std::optional<int> perfect_cells(const Layout& layout) {
  if (!is_mds(layout) || layout.alpha > layout.tolerates) return std::nullopt;
  return layout.n - layout.tolerates + layout.alpha - 1;
}

std::vector<Obstruction> piggybacking_limits(const Layout& layout) {
  const int m = layout.tolerates;
  const int k = layout.n - m;
  const int t = layout.alpha;
  if (!perfect_cells(layout) || k < 3 || t < 2) return {};
  // With t = m a perfect repair needs every survivor, so there is no choice of helpers.
  std::vector<Obstruction> limits{
      {10, t == m ? "no piggybacking code reaches it, as k >= 3 and alpha = m"
                  : "no piggybacking code reaches it from every set of helpers, as k >= 3"}};
  if (2 * t > m + 1) {
    limits.push_back({18, "no linebacking code reaches it, as alpha > (m + 1) / 2"});
  }
  if (k * t * (t - 1) > m * (m - 1)) {
    limits.push_back({22,
                      "no linebacking code reaches it with all data shards as helpers, as "
                      "k alpha (alpha - 1) > m (m - 1)"});
  }
  return limits;
}

std::vector<Layout> ranked_rivals(const Layout& layout) {
  std::vector<Layout> ranked{layout};
  for (const Family* family : families()) {
    const std::vector<Layout> rivals = rivals_in(*family, layout);
    for (const Layout& rival : rivals) {
      const auto same = [&](const Layout& other) { return other.spec == rival.spec; };
      const auto better = [&](const Layout& other) { return outdoes(other, rival); };
      if (std::ranges::none_of(ranked, same) && std::ranges::none_of(rivals, better)) {
        ranked.push_back(rival);
      }
    }
  }
  std::ranges::stable_sort(ranked, {}, demerits);
  return ranked;
}

std::vector<Layout> wider_choices(const Layout& layout, int disks) {
  const int widest = std::min(disks, kMaxShards);
  const int m = layout.n - layout.k;
  std::vector<Layout> choices;
  for (int n = layout.n + 1; n <= widest; ++n) {
    if (n == widest || n % (n <= 32 ? 4 : 16) == 0) choices.push_back(wide_choice(n - m, m));
  }
  return choices;
}

// A shard in a group is repaired from the rest of the group, and any other from all the data.
Costs AzureLrc::costs() const {
  double shards = (n - k - groups) * k;
  for (int group = 0; group < groups; ++group) {
    const int size = (k + group) / groups;
    shards += (size + 1) * size;
  }
  return {.usable = static_cast<double>(k) / n,
          .repair_cells = shards / n,
          .of_reed_solomon = shards / (n * k),
          .helpers = shards / n,
          .runs_per_helper = 1,
          .shards_per_run = 1};
}

}  // namespace mendfs
