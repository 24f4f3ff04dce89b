#include "codec/run/plan.h"

#include <algorithm>
#include <unordered_map>
#include <unordered_set>

#include "base/error.h"
#include "codec/run/kernel.h"
#include "codec/run/program.h"

namespace mendfs {

std::vector<Step> prune(uint32_t cell_count, std::vector<Step> steps,
                        std::span<const Slot> wanted) {
  std::unordered_set<Slot> needed(wanted.begin(), wanted.end());
  std::vector<Step> kept;
  for (auto step = steps.rbegin(); step != steps.rend(); ++step) {
    if (!needed.contains(step->target)) continue;
    std::erase_if(step->terms, [](const Term& term) { return term.factor == 0; });
    for (const Term& term : step->terms) needed.insert(term.slot);
    kept.push_back(std::move(*step));
  }
  std::ranges::reverse(kept);

  std::unordered_map<Slot, Slot> renamed;
  for (Step& step : kept) {
    for (Term& term : step.terms) {
      if (term.slot < cell_count) continue;
      require(renamed.contains(term.slot));
      term.slot = renamed[term.slot];
    }
    if (step.target < cell_count) continue;
    const auto [entry, added] = renamed.emplace(step.target, cell_count + renamed.size());
    require(added);
    step.target = entry->second;
  }
  return kept;
}

Plan::Plan(uint32_t cell_count, std::vector<Step> steps, std::vector<Slot> wanted)
    : steps_(prune(cell_count, std::move(steps), wanted)), writes_(std::move(wanted)) {
  enum class Use : uint8_t { none, read, assigned };
  std::vector<Use> uses(cell_count + steps_.size());
  for (const Step& step : steps_) {
    for (const Term& term : step.terms) {
      if (uses[term.slot] != Use::none) continue;
      uses[term.slot] = Use::read;
      reads_.push_back(term.slot);
    }
    require(uses[step.target] == Use::none);
    uses[step.target] = Use::assigned;
  }
  std::ranges::sort(reads_);
  std::ranges::sort(writes_);
  writes_.erase(std::unique(writes_.begin(), writes_.end()), writes_.end());
  for (const Slot cell : writes_) require(cell < cell_count && uses[cell] == Use::assigned);
  program_ = std::make_shared<const Program>(cell_count, steps_, writes_);
}

size_t Plan::multiplications() const { return program_->multiplications(); }

void Plan::run(std::span<uint8_t* const> cells, size_t length) const {
  program_->run(cells, length, best_kernel());
}

void Plan::run(std::span<uint8_t* const> cells, size_t length, const Kernel& kernel) const {
  program_->run(cells, length, kernel);
}

}  // namespace mendfs
