#include "codec/run/blocks.h"

#include <algorithm>
#include <iterator>
#include <utility>

#include "codec/run/field.h"
#include "codec/run/kernels/pass.h"
#include "codec/run/sum.h"

namespace mendfs {
namespace {

// These bounds keep the work linear in the size of the plan.
constexpr size_t kMaxUsersSearched = 16;
constexpr size_t kMaxFoldedTerms = 64;

// Each value that is not wanted and has one use, where that makes the two cheaper.
std::vector<Step> fold_single_uses(size_t slot_count, std::span<const Step> given,
                                   std::span<const Slot> wanted) {
  std::vector<Step> steps(given.begin(), given.end());
  std::vector<uint32_t> uses(slot_count);
  for (const Slot cell : wanted) ++uses[cell];
  for (Step& step : steps) {
    normalize(step.terms);
    for (const Term& term : step.terms) ++uses[term.slot];
  }
  std::vector<const Step*> maker(slot_count);
  std::vector<Term> folded;
  for (Step& step : steps) {
    for (const Term& term : std::vector(step.terms)) {
      const Step* inner = maker[term.slot];
      if (inner == nullptr || uses[term.slot] != 1) continue;
      if (step.terms.size() + inner->terms.size() > kMaxFoldedTerms) continue;
      folded = step.terms;
      folded.push_back(term);  // Which cancels it.
      for (const Term& part : inner->terms)
        folded.push_back({part.slot, gf::mul(part.factor, term.factor)});
      normalize(folded);
      if (chain_cost(folded) >= chain_cost(step.terms) + chain_cost(inner->terms)) continue;
      step.terms = folded;
      uses[term.slot] = 0;
    }
    maker[step.target] = &step;
  }
  std::erase_if(steps, [&](const Step& step) { return uses[step.target] == 0; });
  return steps;
}

// A matrix takes only sources that all its steps have, so it adds no dependency, and no cycle. What
// else a step has stays in it, beside the matrix's result.
class MatrixFinder {
 public:
  MatrixFinder(size_t slot_count, std::vector<Step> steps)
      : steps_(std::move(steps)),
        users_(slot_count),
        shared_(steps_.size()),
        is_done_(steps_.size()),
        result_{.slot_count = slot_count} {
    for (size_t i = steps_.size(); i-- > 0;) {
      for (const Term& term : steps_[i].terms) users_[term.slot].push_back(i);
    }
  }

  Blocks run() {
    for (size_t i = 0; i < steps_.size(); ++i) {
      for (const Term& term : steps_[i].terms) {
        if (term.slot < users_.size()) users_[term.slot].pop_back();
      }
      while (!is_done_[i] && take_matrix(i)) continue;
      if (is_done_[i]) continue;
      Block& sum = result_.blocks.emplace_back(Block{.targets = {steps_[i].target}});
      for (const Term& term : steps_[i].terms) {
        sum.sources.push_back(term.slot);
        sum.factors.push_back(term.factor);
      }
    }
    return std::move(result_);
  }

 private:
  struct Row {
    size_t step;
    std::vector<Term> taken;
    std::vector<Term> left;
  };

  // The later steps that have the most sources in common with this one, best first.
  std::vector<size_t> partners(size_t step) {
    std::vector<size_t> met;
    for (const Term& term : steps_[step].terms) {
      if (term.slot >= users_.size()) continue;
      const std::span<const size_t> users = users_[term.slot];
      for (const size_t user : users.last(std::min(users.size(), kMaxUsersSearched))) {
        if (shared_[user]++ == 0) met.push_back(user);
      }
    }
    std::vector<size_t> best;
    std::ranges::copy_if(met, std::back_inserter(best), [&](size_t i) { return shared_[i] > 1; });
    std::ranges::sort(best, {}, [&](size_t i) { return std::pair(-shared_[i], i); });
    best.resize(std::min(best.size(), kMaxTargets - 1));
    for (const size_t i : met) shared_[i] = 0;
    return best;
  }

  // Divides the steps' terms by whether all of them have that source.
  [[nodiscard]] std::vector<Row> rows_of(std::span<const size_t> steps) const {
    std::vector<Term> common = steps_[steps.front()].terms;
    for (const size_t step : steps.subspan(1)) {
      std::erase_if(common, [&](const Term& term) {
        return !std::ranges::binary_search(steps_[step].terms, term.slot, {}, &Term::slot);
      });
    }
    std::vector<Row> rows;
    for (const size_t step : steps) {
      Row& row = rows.emplace_back(Row{.step = step});
      row.taken.reserve(common.size());
      for (const Term& term : steps_[step].terms) {
        const size_t next = row.taken.size();
        const bool is_common = next < common.size() && common[next].slot == term.slot;
        (is_common ? row.taken : row.left).push_back(term);
      }
    }
    const auto ones = [](const Row& row) {
      return std::ranges::count(row.taken, 1, &Term::factor);
    };
    std::iter_swap(rows.begin(), std::ranges::max_element(rows, {}, ones));
    return rows;
  }

  [[nodiscard]] int saving(const std::vector<Row>& rows) const {
    const int height = static_cast<int>(rows.size());
    int saved = 0;
    for (const Row& row : rows) {
      saved += chain_cost(steps_[row.step].terms) - cost::kStore;
      if (!row.left.empty()) saved -= chain_cost(row.left) + cost::kLoad + cost::kAdd;
    }
    for (size_t i = 0; i < rows.front().taken.size(); ++i) {
      const auto is_one = [i](const Row& row) { return row.taken[i].factor == 1; };
      saved -= cost::kLoad + cost::kAdd;
      if (std::ranges::all_of(rows, is_one)) continue;
      saved -= cost::kSplit + (height - 1) * (cost::kProduct + cost::kAdd);
      if (!is_one(rows.front())) saved -= cost::kProduct;
    }
    return saved;
  }

  bool take_matrix(size_t step) {
    std::vector<size_t> steps{step};
    std::vector<Row> best;
    int most = 0;
    for (const size_t partner : partners(step)) {
      steps.push_back(partner);
      std::vector<Row> rows = rows_of(steps);
      if (const int saved = saving(rows); saved > most) {
        most = saved;
        best = std::move(rows);
      }
    }
    if (best.empty()) return false;

    Block& matrix = result_.blocks.emplace_back();
    for (const Term& term : best.front().taken) matrix.sources.push_back(term.slot);
    for (Row& row : best) {
      for (const Term& term : row.taken) {
        matrix.factors.push_back(term.factor);
        if (row.step != step) forget_user(term.slot, row.step);
      }
      is_done_[row.step] = row.left.empty();
      if (row.left.empty()) {
        matrix.targets.push_back(steps_[row.step].target);
      } else {
        matrix.targets.push_back(result_.slot_count++);
        row.left.push_back({matrix.targets.back(), 1});
      }
      steps_[row.step].terms = std::move(row.left);
    }
    return true;
  }

  void forget_user(Slot slot, size_t step) {
    std::vector<size_t>& users = users_[slot];
    users.erase(std::ranges::lower_bound(users, step, std::greater()));
  }

  std::vector<Step> steps_;
  // By slot, the steps yet to come that have it, descending. Results of matrices have no entry.
  std::vector<std::vector<size_t>> users_;
  std::vector<int> shared_;  // Zeros, outside partners().
  std::vector<bool> is_done_;
  Blocks result_;
};

}  // namespace

Blocks form_blocks(uint32_t cell_count, std::span<const Step> steps, std::span<const Slot> wanted) {
  const size_t slot_count = cell_count + steps.size();
  return MatrixFinder(slot_count, fold_single_uses(slot_count, steps, wanted)).run();
}

}  // namespace mendfs
