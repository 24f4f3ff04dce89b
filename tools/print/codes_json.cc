#include <algorithm>
#include <cmath>
#include <nlohmann/json.hpp>

#include "codec/families/catalog.h"
#include "tools/print/codes_report.h"

namespace mendfs {
namespace {

using nlohmann::json;

json number(double value) {
  return value == std::floor(value) ? json(static_cast<int64_t>(value)) : json(value);
}

json costs_object(const Costs& costs) {
  return {{"usable", costs.usable},
          {"of_reed_solomon", costs.of_reed_solomon},
          {"helpers", costs.helpers},
          {"reads_per_helper", costs.runs_per_helper},
          {"shards_per_read", costs.shards_per_run}};
}

json text_or_null(const std::string& text) { return text.empty() ? json() : json(text); }

json code_object(const CodeFigures& code) {
  const Layout& layout = code.layout;
  const Costs costs = costs_of(layout);
  json object = costs_object(costs);
  object["spec"] = layout.spec;
  object["n"] = layout.n;
  object["k"] = layout.k;
  object["m"] = layout.n - layout.k;
  object["alpha"] = layout.alpha;
  object["data_cells"] = layout.data_cells.size();
  object["tolerates"] = layout.tolerates;
  for (const Repair& repair : layout.repairs) {
    object["repair_cells"].push_back(repair.reads.size());
    object["transfer_cells"].push_back(repair.transfer_cells);
  }
  object["cut_set_cells"] = number(cut_set_cells(layout));
  object["of_cut_set"] = costs.repair_cells / cut_set_cells(layout);
  const auto perfect = perfect_cells(layout);
  object["perfect_cells"] = perfect ? json(*perfect) : json();
  json& theorems = object["limiting_theorems"] = json::array();
  for (const Obstruction& limit : piggybacking_limits(layout)) theorems.push_back(limit.theorem);
  object["pool_objection"] = text_or_null(pool_objection(layout));
  object["pool_caveat"] = text_or_null(pool_caveat(layout));
  object["shard_bytes"] = code.shard_bytes;
  object["head_time"] = code.head_time();
  object["time_of_reed_solomon"] = code.time_of_reed_solomon();
  json& losses = object["losses"] = json::array();
  for (const LossCosts& loss : code.losses) {
    losses.push_back({{"lost", loss.lost},
                      {"away", loss.away},
                      {"of_reed_solomon", loss.bytes},
                      {"time_of_reed_solomon", loss.head_time}});
  }
  return object;
}

}  // namespace

std::string code_json(const CodeFigures& code) { return code_object(code).dump() + "\n"; }

std::string choices_json(const CodeChoices& choices) {
  json object = {{"disks", choices.disks},
                 {"parity", choices.usual.tolerates},
                 {"default", choices.usual.spec},
                 {"azure_lrc", nullptr}};
  std::vector<CodeFigures> codes = choices.ranked;
  codes.insert(codes.end(), choices.wider.begin(), choices.wider.end());
  std::ranges::stable_sort(
      codes, {}, [](const CodeFigures& code) { return costs_of(code.layout).of_reed_solomon; });
  for (const CodeFigures& code : codes) {
    object["codes"].push_back(code_object(code));
    object["codes"].back()["default"] = code.layout.spec == choices.usual.spec;
  }
  if (choices.lrc) {
    json& lrc = object["azure_lrc"] = costs_object(choices.lrc->costs());
    lrc["n"] = choices.lrc->n;
    lrc["k"] = choices.lrc->k;
    lrc["groups"] = choices.lrc->groups;
    lrc["tolerates"] = choices.lrc->tolerates();
  }
  return object.dump() + "\n";
}

}  // namespace mendfs
