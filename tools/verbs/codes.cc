#include "tools/verbs/codes.h"

#include <algorithm>
#include <cerrno>
#include <cstdio>
#include <future>

#include "base/error.h"
#include "base/memory.h"
#include "base/text.h"
#include "codec/advice/defaults.h"
#include "codec/code.h"
#include "codec/construct.h"
#include "fs/log/placement.h"
#include "fs/shard/budget.h"
#include "tools/print/codes_report.h"

namespace mendfs {
namespace {

constexpr int kMostLossesShown = 6;

CodeFigures figures_of(const Layout& layout, int most_losses) {
  const uint64_t memory = Budget(MemoryLimit{}.buffers()).most();
  const uint64_t shard_bytes = std::min(kUsualShardBytes, largest_shard_bytes(memory, layout.n));
  return {layout, shard_bytes, costs_of_losses(layout, most_losses, shard_bytes)};
}

std::vector<CodeFigures> figures_of_each(const std::vector<Layout>& layouts) {
  std::vector<std::future<CodeFigures>> started;
  started.reserve(layouts.size());
  for (const Layout& layout : layouts) started.push_back(std::async(figures_of, layout, 2));
  std::vector<CodeFigures> figures;
  figures.reserve(layouts.size());
  for (std::future<CodeFigures>& one : started) figures.push_back(one.get());
  return figures;
}

CodeChoices choices_for(int disks, int parity) {
  CodeChoices choices{disks, lay_out(default_spec(disks, parity))};
  choices.ranked = figures_of_each(ranked_rivals(choices.usual));
  choices.wider = figures_of_each(wider_choices(choices.usual, disks));
  // Two groups, as Azure has. They cost one parity more than the tolerance.
  const int k = choices.usual.n - choices.usual.tolerates - 1;
  if (k >= 2 && choices.usual.tolerates >= 2) choices.lrc = AzureLrc{choices.usual.n, k, 2};
  return choices;
}

std::string answer(const CodesRequest& request) {
  const bool by_disks = request.disks != 0;
  if (request.spec.empty() != by_disks || (request.parity != 0 && !by_disks)) {
    fail(EINVAL,
         "give either a SPEC, or --disks with an optional --parity. For example: mendfs codes 4+2, "
         "or mendfs codes --disks 6");
  }
  if (by_disks) {
    const CodeChoices choices = choices_for(request.disks, request.parity);
    return request.json ? choices_json(choices) : choices_text(choices);
  }
  const CodeFigures code = figures_of(lay_out(request.spec), kMostLossesShown);
  return request.json ? code_json(code) : code_text(code);
}

}  // namespace

int run_codes(const CodesRequest& request) {
  try {
    if (std::fputs(answer(request).c_str(), stdout) < 0 || std::fflush(stdout) != 0) {
      fail_errno("cannot write to standard output");
    }
    return 0;
  } catch (const Error& error) {
    fmt::print(stderr, "mendfs: {}\n", printable(error.what()));
    return 2;
  }
}

}  // namespace mendfs
