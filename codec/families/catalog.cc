#include "codec/families/catalog.h"

#include <fmt/format.h>
#include <algorithm>
#include <array>
#include <cerrno>
#include <utility>

#include "base/error.h"
#include "base/text.h"
#include "codec/algebra/generator.h"
#include "codec/algebra/search.h"
#include "codec/algebra/solver.h"

namespace mendfs {
namespace {

constexpr int kMaxDefaultAlpha = 32;
// A default must leave its search room for many attempts.
constexpr double kMaxDefaultShare = 0.02;

const Family& family_of(const Spec& spec) {
  std::string names;
  for (const Family* family : families()) {
    if (family->name == spec.family()) return *family;
    names.append(names.empty() ? "" : ", ").append(family->name);
  }
  fail(EINVAL, "there is no family '{}' (the families are {})", printable(spec.family()), names);
}

// No repair reads more than plain decoding.
void settle_repair(const Layout& layout, int shard, Repair& repair) {
  if (repair.reads.empty() || std::ssize(repair.reads) > int64_t{layout.k} * layout.alpha) {
    repair.reads = cells_of_shards(0, layout.k + (shard < layout.k ? 1 : 0), layout.alpha);
    std::erase_if(repair.reads,
                  [&](Slot cell) { return std::cmp_equal(cell / layout.alpha, shard); });
  }
  if (repair.transfer_cells == 0 || repair.transfer_cells > repair.reads.size()) {
    repair.transfer_cells = repair.reads.size();
  }
}

void verify(const Construction& code, Search& search) {
  const Layout& layout = code.layout;
  if (!layout.proven && !search.failures(code).empty()) {
    fail(EINVAL, "it does not survive every loss of {} shards", layout.tolerates);
  }
  const std::vector<Equation> equations = equations_of(code.encode);
  for (int shard = 0; shard < layout.n; ++shard) {
    if (!solve(equations, code.cell_count(), code.stored(layout.repairs[shard].reads),
               cells_of_shards(shard, 1, code.rows()))) {
      fail(EINVAL, "the repair of shard {} cannot be verified", shard);
    }
  }
}

// Where the times are as good as equal, fewer bytes spare a shared link.
bool repairs_faster(const Layout& a, const Layout& b) {
  return total_repair_reads(a) * b.alpha < total_repair_reads(b) * a.alpha &&
         repair_head_time(a) < 1.01 * repair_head_time(b);
}

}  // namespace

std::span<const Family* const> families() {
  static constexpr std::array kAll{
      &kReedSolomon, &kSetTransformed, &kPiggyback, &kMsrPiggyback, &kLineback,
  };
  return kAll;
}

Layout layout_of(const Spec& spec) {
  if (spec.family().empty()) {
    const int k = spec.k();
    return default_layout(k, spec.m());
  }
  Layout layout = family_of(spec).lay_out(spec);
  layout.repairs.resize(layout.n);
  for (int shard = 0; shard < layout.n; ++shard)
    settle_repair(layout, shard, layout.repairs[shard]);
  return layout;
}

Construction construction_of(const Spec& given) {
  Construction code{.layout = layout_of(given)};
  if (const std::string objection = pool_objection(code.layout); !objection.empty()) {
    throw Error(EINVAL, objection);
  }
  const Spec spec(code.layout.spec);
  Search search;
  family_of(spec).construct(spec, search, code);
  verify(code, search);
  code.encode = prune(code.cell_count(), std::move(code.encode), code.parity_cells());
  return code;
}

Construction unverified_construction(const Layout& layout) {
  Construction code{.layout = layout};
  const Spec spec(layout.spec);
  Search search(false);
  family_of(spec).construct(spec, search, code);
  return code;
}

Layout default_layout(int k, int m) {
  Layout best = layout_of(Spec(fmt::format("rs:k={},m={}", k, m)));
  for (int alpha = 2; alpha <= kMaxDefaultAlpha; ++alpha) {
    std::optional<Layout> layout = try_lay_out(fmt::format("st:k={},m={},alpha={}", k, m, alpha));
    if (!layout || !repairs_faster(*layout, best)) continue;
    // A shape that is too wide for a pool is only ever counted.
    if (layout->n > kMaxShards || verification_share(*layout) < kMaxDefaultShare) {
      best = std::move(*layout);
    }
  }
  return best;
}

std::optional<Layout> try_lay_out(std::string_view spec) {
  try {
    return layout_of(Spec(spec));
  } catch (const Error&) {
    return std::nullopt;
  }
}

std::vector<Layout> candidate_layouts(const Family& family, int k, int m) {
  std::vector<Layout> layouts;
  for (const std::string& spec : family.candidates(k, m)) {
    if (std::optional<Layout> layout = try_lay_out(spec)) layouts.push_back(std::move(*layout));
  }
  return layouts;
}

std::string pool_objection(const Layout& layout) {
  if (layout.n > kMaxShards) return fmt::format("a pool's code has at most {} shards", kMaxShards);
  if (layout.alpha > kMaxPoolAlpha) {
    return fmt::format("a pool's code has an alpha of at most {}, not {}", kMaxPoolAlpha,
                       layout.alpha);
  }
  const uint64_t data_cells = layout.data_cells.size();
  const uint64_t parity_cells = static_cast<uint64_t>(layout.n) * layout.alpha - data_cells;
  if (data_cells * parity_cells > kMaxGeneratorBytes) return "it has too many cells to verify";
  if (!layout.proven && verification_share(layout) > 0.5) {
    return fmt::format("it would take too long to verify every loss of {} of its {} shards",
                       layout.tolerates, layout.n);
  }
  return {};
}

}  // namespace mendfs
