#include "fs/shard/stream_plans.h"

#include <algorithm>
#include <bit>
#include <map>

namespace mendfs {
namespace {

constexpr size_t kMostLosses = 24;

// One bit for each of a plan's reads.
using ReadSet = std::vector<uint64_t>;

// The reads that each slot depends on.
std::map<Slot, ReadSet> trace_reads(const Plan& plan) {
  const ReadSet none(divide_up(plan.reads().size(), 64));
  std::map<Slot, ReadSet> sets;
  for (size_t i = 0; i < plan.reads().size(); ++i) {
    (sets[plan.reads()[i]] = none)[i / 64] = uint64_t{1} << i % 64;
  }
  for (const Step& step : plan.steps()) {
    ReadSet& set = sets[step.target] = none;
    for (const Term& term : step.terms) {
      std::ranges::transform(set, sets.at(term.slot), set.begin(), std::bit_or());
    }
  }
  return sets;
}

int count_reads(const ReadSet& set) {
  int count = 0;
  for (const uint64_t word : set) count += std::popcount(word);
  return count;
}

bool covers(const ReadSet& set, const ReadSet& part) {
  return std::ranges::equal(set, part, [](uint64_t a, uint64_t b) { return (b & ~a) == 0; });
}

}  // namespace

StreamPlans::Loss StreamPlans::divide(const Scheme& scheme, ShardSet lost) {
  std::vector<Slot> cells = scheme.code->data_cells();
  std::erase_if(cells, [&](Slot cell) { return (lost & shard_bit(scheme.shard_of(cell))) == 0; });
  // The reader wants the surviving data cells anyway, so plain decoding adds the least to them.
  Loss loss{scheme.id, lost, scheme.code->decode_plan(cells, lost, Planning::plain)};
  if (!loss.whole) return loss;
  const std::map<Slot, ReadSet> sets = trace_reads(*loss.whole);
  std::ranges::stable_sort(cells, std::greater(),
                           [&](Slot cell) { return count_reads(sets.at(cell)); });
  for (const Slot cell : cells) {
    auto part = std::ranges::find_if(loss.parts, [&](const Part& each) {
      return covers(sets.at(each.cells.front()), sets.at(cell));
    });
    if (part == loss.parts.end()) part = loss.parts.emplace(part);
    part->cells.push_back(cell);
  }
  for (Part& part : loss.parts) std::ranges::sort(part.cells);
  return loss;
}

std::shared_ptr<const Plan> StreamPlans::plan_for(const Scheme& scheme, ShardSet lost, Slot cell) {
  const MutexLock lock(mutex_);
  const auto known = std::ranges::find_if(
      recent_, [&](const Loss& loss) { return loss.code == scheme.id && loss.lost == lost; });
  if (known != recent_.end()) {
    recent_.splice(recent_.begin(), recent_, known);
  } else {
    recent_.push_front(divide(scheme, lost));
    if (recent_.size() > kMostLosses) recent_.pop_back();
  }
  Loss& loss = recent_.front();
  for (Part& part : loss.parts) {
    if (!std::ranges::binary_search(part.cells, cell)) continue;
    if (!part.plan) {
      part.plan = std::make_shared<Plan>(scheme.cell_count(), loss.whole->steps(), part.cells);
    }
    return part.plan;
  }
  return nullptr;
}

}  // namespace mendfs
