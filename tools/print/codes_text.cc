#include <fmt/format.h>

#include <algorithm>
#include <cmath>

#include "base/bytes.h"
#include "base/text.h"
#include "codec/families/catalog.h"
#include "tools/print/codes_report.h"

namespace mendfs {
namespace {

using Row = std::vector<std::string>;

constexpr double kDiskHoursPerTerabyte = 1e12 / 200e6 / 3600;
constexpr int kWidestPicture = 64;

std::string percent(double ratio) { return fmt::format("{:.1f}%", 100 * ratio); }
std::string rough_percent(double ratio) { return fmt::format("{:.0f}%", 100 * ratio); }
std::string decimal(double value) { return fmt::format("{:g}", std::round(value * 100) / 100); }

// The first column is aligned left, and the others right.
std::string table(const std::vector<Row>& rows) {
  std::vector<size_t> widths(rows.front().size());
  for (const Row& row : rows) {
    for (size_t i = 0; i < row.size(); ++i) widths[i] = std::max(widths[i], row[i].size());
  }
  std::string text;
  for (const Row& row : rows) {
    text += fmt::format("{:<{}}", row[0], widths[0]);
    for (size_t i = 1; i < row.size(); ++i) text += fmt::format("  {:>{}}", row[i], widths[i]);
    text += '\n';
  }
  return text;
}

std::string reads_per_helper(const Costs& costs, uint64_t shard_bytes) {
  const auto bytes = static_cast<uint64_t>(costs.shards_per_run * static_cast<double>(shard_bytes));
  return fmt::format("{:.1f} x {}", costs.runs_per_helper, format_size(bytes));
}

std::string role(const Layout& layout, int shard) {
  const auto data = std::ranges::count(layout.data_cells, static_cast<Slot>(shard),
                                       [&](Slot cell) { return cell / layout.alpha; });
  if (data == 0) return "parity";
  return data == layout.alpha ? "data" : "both";
}

std::string caveat_line(const Layout& layout) {
  const std::string caveat = pool_caveat(layout);
  return caveat.empty() ? "" : caveat + "\n";
}

std::string summary(const CodeFigures& code) {
  const Layout& layout = code.layout;
  const Costs costs = costs_of(layout);
  const std::string objection = pool_objection(layout);
  return fmt::format(
      "{}\n"
      "  Shards:   {}, of which any {} may be lost\n"
      "  Cells:    alpha = {} per shard; {} of {} hold data, so {} of the space is usable\n"
      "  Repair:   reads {} cells on average, {} of what Reed-Solomon reads\n"
      "  Reads:    {} per helper, where a shard has {}\n"
      "  Time:     hard disks of 200 MB/s work {:.1f} hours in all for each TB rebuilt, {} of "
      "Reed-Solomon's\n"
      "  In pools: {}\n{}",
      layout.spec, layout.n, layout.tolerates, layout.alpha, layout.data_cells.size(),
      layout.n * layout.alpha, percent(costs.usable), decimal(costs.repair_cells),
      percent(costs.of_reed_solomon), reads_per_helper(costs, code.shard_bytes),
      format_size(code.shard_bytes), code.head_time() * kDiskHoursPerTerabyte,
      percent(code.time_of_reed_solomon()),
      objection.empty()
          ? fmt::format("needs {} directories{}", layout.n,
                        layout.proven ? "" : ", and coefficients that create finds and verifies")
          : "refused: " + objection,
      caveat_line(layout));
}

std::string loss_costs(const CodeFigures& code) {
  if (code.losses.empty()) return {};
  std::vector<Row> rows{{"disks down", "bytes of RS", "time of RS"},
                        {"1 lost", percent(costs_of(code.layout).of_reed_solomon),
                         percent(code.time_of_reed_solomon())}};
  for (const LossCosts& loss : code.losses) {
    rows.push_back({fmt::format("{} lost{}", loss.lost, loss.away == 0 ? "" : ", 1 away or slow"),
                    rough_percent(loss.bytes), rough_percent(loss.head_time)});
  }
  return table(rows) + "\n";
}

// Neighbours with the same figures share a line.
std::string shard_costs(const Layout& layout) {
  std::vector<Row> rows{{"shard", "holds", "cells read", "of RS", "helpers", "transfer"}};
  int first = 0;
  for (int shard = 0; shard < layout.n; ++shard) {
    const Repair& repair = layout.repairs[shard];
    const size_t cells = repair.reads.size();
    Row row{std::to_string(shard),
            role(layout, shard),
            std::to_string(cells),
            percent(static_cast<double>(cells) / static_cast<double>(layout.data_cells.size())),
            std::to_string(read_pattern(repair.reads, layout.alpha).helpers),
            std::to_string(repair.transfer_cells)};
    if (std::equal(row.begin() + 1, row.end(), rows.back().begin() + 1)) {
      rows.back()[0] = fmt::format("{}-{}", first, shard);
    } else {
      first = shard;
      rows.push_back(std::move(row));
    }
  }
  return table(rows);
}

std::string bounds(const Layout& layout) {
  const auto line = [&](std::string_view name, double cells) {
    const auto reached = std::ranges::count_if(
        layout.repairs, [&](const Repair& repair) { return repair.transfer_cells <= cells; });
    return fmt::format("  {}: {} cells, reached by {} of {} shards\n", name, decimal(cells),
                       reached, layout.n);
  };
  std::string text = "Lower bounds on the transfer\n";
  text += line(is_mds(layout) ? "Cut-set, (n - 1) alpha / m" : "Cut-set, for this much data",
               cut_set_cells(layout));
  const auto perfect = perfect_cells(layout);
  if (!perfect) return text;
  if (*perfect > cut_set_cells(layout)) {
    text += "    Out of reach with alpha < m: a helper cannot send less than a cell.\n";
  }
  text += line("Perfect bandwidth (Hulett and Wootters), k + alpha - 1", *perfect);
  for (const Obstruction& limit : piggybacking_limits(layout)) {
    text += fmt::format("    Theorem {}: {}.\n", limit.theorem, limit.statement);
  }
  return text;
}

std::string picture(const Layout& layout, int lost) {
  std::vector<std::string> grid(layout.n, std::string(layout.alpha, '.'));
  grid[lost].assign(layout.alpha, 'x');
  for (const Slot cell : layout.repairs[lost].reads) {
    grid[cell / layout.alpha][cell % layout.alpha] = '#';
  }
  const bool cut = layout.alpha > kWidestPicture;
  std::string text = fmt::format("Repair of shard {} (x lost, # read, . skipped{})\n", lost,
                                 cut ? fmt::format("; the first {} cells", kWidestPicture) : "");
  for (int shard = 0; shard < layout.n; ++shard) {
    text += fmt::format("  {:>3}  {}\n", shard, grid[shard].substr(0, kWidestPicture));
  }
  return text;
}

// The cheapest repair, and the dearest if it differs.
std::string pictures(const Layout& layout) {
  const auto cost = [](const Repair& repair) { return repair.reads.size(); };
  const auto cheapest = std::ranges::min_element(layout.repairs, {}, cost);
  const auto dearest = std::ranges::max_element(layout.repairs, {}, cost);
  const auto draw = [&](auto repair) {
    return picture(layout, static_cast<int>(repair - layout.repairs.begin()));
  };
  return dearest == cheapest ? draw(cheapest)
                             : fmt::format("{}\n{}", draw(cheapest), draw(dearest));
}

Row choice(const CodeFigures& code, bool usual) {
  const Layout& layout = code.layout;
  const Costs costs = costs_of(layout);
  const auto two = std::ranges::find(code.losses, 2, &LossCosts::lost);
  return {(usual ? "* " : "  ") + layout.spec,
          percent(costs.usable),
          std::to_string(layout.tolerates),
          std::to_string(layout.alpha),
          percent(costs.of_reed_solomon),
          percent(code.time_of_reed_solomon()),
          two == code.losses.end() ? "-" : rough_percent(two->bytes),
          fmt::format("{:.2f}x", costs.repair_cells / cut_set_cells(layout)),
          reads_per_helper(costs, code.shard_bytes)};
}

Row choice(const AzureLrc& lrc, uint64_t shard_bytes) {
  const Costs costs = lrc.costs();
  return {fmt::format("  Azure-LRC ({}, {}, {})", lrc.n, lrc.k, lrc.groups),
          percent(costs.usable),
          std::to_string(lrc.tolerates()),
          "1",
          percent(costs.of_reed_solomon),
          percent(costs.of_reed_solomon),
          "-",
          "-",
          reads_per_helper(costs, shard_bytes)};
}

Row headings() {
  return {"  code",   "usable", "losses",     "alpha",           "of RS",
          "HDD time", "2 lost", "of cut-set", "reads per helper"};
}

std::string wider_table(const CodeChoices& choices) {
  if (choices.wider.empty()) return {};
  std::vector<Row> rows{headings()};
  for (const CodeFigures& code : choices.wider) rows.push_back(choice(code, false));
  return "Wider stripes leave more space. They read more for each byte rebuilt, have smaller "
         "shards,\n"
         "and one as wide as the pool can be rebuilt only onto a new disk or a spare:\n\n" +
         table(rows) + "\n";
}

}  // namespace

std::string code_text(const CodeFigures& code) {
  const Layout& layout = code.layout;
  return summary(code) + "\n" + loss_costs(code) + shard_costs(layout) + "\n" + bounds(layout) +
         "\n" + pictures(layout);
}

std::string choices_text(const CodeChoices& choices) {
  const Layout& usual = choices.usual;
  const uint64_t shard_bytes = choices.ranked.front().shard_bytes;
  std::vector<Row> rows{headings()};
  std::string caveat;
  for (const CodeFigures& code : choices.ranked) {
    rows.push_back(choice(code, code.layout.spec == usual.spec));
    if (caveat.empty()) caveat = caveat_line(code.layout);
  }
  if (choices.lrc) rows.push_back(choice(*choices.lrc, shard_bytes));
  return fmt::format(
      "Codes for {} disks, in stripes {} wide, ranked by the reads that rebuild one disk:\n\n{}\n{}"
      "* The default of mendfs create. For another, pass --code SPEC.\n"
      "\"of RS\" compares the bytes that a rebuild reads with Reed-Solomon's, \"of cut-set\" with "
      "the lower\n"
      "bound, and \"2 lost\" with Reed-Solomon's when two disks are rebuilt together.\n"
      "\"HDD time\" compares the time that surviving hard disks work, seeks included, with shards "
      "of {}.\n{}{}"
      "For details: mendfs codes {}\n",
      choices.disks, usual.n, table(rows), wider_table(choices), format_size(shard_bytes), caveat,
      choices.lrc ? "Azure-LRC (n, k, groups) is computed for comparison. Pools do not offer it.\n"
                  : "",
      usual.spec);
}

}  // namespace mendfs
