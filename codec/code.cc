#include "codec/code.h"

#include <algorithm>
#include <bit>
#include <map>
#include <mutex>
#include <optional>

#include "base/bytes.h"
#include "base/error.h"
#include "codec/algebra/construction.h"
#include "codec/algebra/generator.h"
#include "codec/algebra/read_search.h"
#include "codec/algebra/solver.h"
#include "codec/construct.h"
#include "codec/plan_cache.h"

namespace mendfs {

constexpr size_t kPlanCacheBytes = 16 * kMiB;
constexpr size_t kMostSearchesKept = 4096;

struct Code::State {
  explicit State(Construction construction)
      : code(std::move(construction)),
        data_cells(code.stored(code.layout.data_cells)),
        encode(code.cell_count(), code.encode, code.parity_cells()),
        equations(equations_of(code.encode)) {}

  [[nodiscard]] bool is_lost(Slot cell, ShardSet lost) const {
    return (lost >> (cell / code.rows()) & 1) != 0;
  }

  [[nodiscard]] std::vector<Slot> survivors(std::vector<Slot> cells, ShardSet lost) const {
    std::erase_if(cells, [&](Slot cell) { return is_lost(cell, lost); });
    return cells;
  }

  // What plain decoding reads: no more cells than hold user bytes.
  [[nodiscard]] std::vector<Slot> plain_reads(ShardSet lost) {
    const Layout& layout = code.layout;
    if (std::ssize(layout.data_cells) == int64_t{layout.n - layout.tolerates} * layout.alpha) {
      // The code is MDS, so any shards will do.
      std::vector<Slot> cells = survivors(cells_of_shards(0, layout.n, code.rows()), lost);
      cells.resize(std::min(cells.size(), data_cells.size()));
      return cells;
    }
    std::call_once(generator_made, [&] { generator = std::make_unique<Generator>(code); });
    std::vector<Slot> cells = survivors(data_cells, lost);
    for (const Slot cell : generator->after(lost).parity) cells.push_back(cell);
    return cells;
  }

  // The family's repair, if the cells are of one shard and it reads no lost one.
  [[nodiscard]] std::optional<std::vector<Slot>> repair_reads(std::span<const Slot> wanted,
                                                              ShardSet lost) const {
    const Slot shard = wanted.front() / code.rows();
    if (wanted.back() / code.rows() != shard) return std::nullopt;
    std::vector<Slot> reads = code.stored(code.layout.repairs[shard].reads);
    if (std::ranges::any_of(reads, [&](Slot cell) { return is_lost(cell, lost); }))
      return std::nullopt;
    return reads;
  }

  // Far smaller than their plans, so they outlast them, and no rebuild searches twice.
  [[nodiscard]] std::vector<Slot> searched_reads(ShardSet wanted, ShardSet lost) {
    MutexLock lock(searches_mutex);
    auto known = searches.find({wanted, lost});
    if (known == searches.end()) {
      lock.unlock();
      std::call_once(search_made, [&] { search = std::make_unique<ReadSearch>(code); });
      std::vector<bool> is_read(code.cell_count());
      for (const Slot cell : search->find(wanted, lost & ~wanted)) is_read[cell] = true;
      lock.lock();
      if (searches.size() == kMostSearchesKept) searches.erase(searches.begin());
      known = searches.try_emplace({wanted, lost}, std::move(is_read)).first;
    }
    std::vector<Slot> reads;
    for (Slot cell = 0; cell < code.cell_count(); ++cell) {
      if (known->second[cell]) reads.push_back(cell);
    }
    return reads;
  }

  [[nodiscard]] std::shared_ptr<const Plan> make_plan(const std::vector<Slot>& wanted,
                                                      ShardSet lost, ShardSet to_search_for) {
    if (wanted.empty())
      return std::make_shared<Plan>(code.cell_count(), std::vector<Step>{}, wanted);
    std::shared_ptr<const Plan> best;
    const auto consider = [&](const std::vector<Slot>& known) {
      std::optional<std::vector<Step>> steps = solve(equations, code.cell_count(), known, wanted);
      if (!steps) return;
      auto plan = std::make_shared<const Plan>(code.cell_count(), std::move(*steps), wanted);
      if (!best || plan->reads().size() < best->reads().size()) best = std::move(plan);
    };
    if (const std::optional<std::vector<Slot>> reads = repair_reads(wanted, lost)) consider(*reads);
    if (best && std::ssize(wanted) == code.rows() && best->reads().size() <= data_cells.size()) {
      return best;
    }
    if (to_search_for != 0) {
      const std::vector<Slot> reads = searched_reads(to_search_for, lost);
      if (!reads.empty()) consider(reads);
      if (best && best->reads().size() < data_cells.size()) return best;
    }
    consider(plain_reads(lost));
    // A few cells may have a short cut through shards that plain decoding leaves out.
    if (best && std::ssize(wanted) < code.rows()) {
      consider(survivors(cells_of_shards(0, code.layout.n, code.rows()), lost));
    }
    return best;
  }

  const Construction code;
  const std::vector<Slot> data_cells;
  const Plan encode;
  const std::vector<Equation> equations;
  std::once_flag generator_made;
  std::unique_ptr<Generator> generator;
  std::once_flag search_made;
  std::unique_ptr<ReadSearch> search;
  Mutex searches_mutex;
  std::map<std::pair<ShardSet, ShardSet>, std::vector<bool>> searches GUARDED_BY(searches_mutex);
  PlanCache plans{kPlanCacheBytes};
};

Code::Code(std::unique_ptr<State> state) : state_(std::move(state)) {}
Code::~Code() = default;

std::shared_ptr<const Code> Code::from_spec(std::string_view spec) {
  // Through the stored form, so that a pool is never made with a code that it could not load.
  return deserialize(encode_construction(construct(spec)));
}

std::string Code::serialize() const { return encode_construction(state_->code); }

std::shared_ptr<const Code> Code::deserialize(std::string_view stored) {
  return std::make_shared<const Code>(std::make_unique<State>(decode_construction(stored)));
}

const Construction& Code::construction() const { return state_->code; }
const std::string& Code::spec() const { return state_->code.layout.spec; }
int Code::n() const { return state_->code.layout.n; }
int Code::k() const { return state_->code.layout.k; }
int Code::tolerates() const { return state_->code.layout.tolerates; }
int Code::rows() const { return state_->code.rows(); }
const std::vector<Slot>& Code::data_cells() const { return state_->data_cells; }
const Plan& Code::encode_plan() const { return state_->encode; }

std::shared_ptr<const Plan> Code::decode_plan(std::span<const Slot> wanted, ShardSet lost,
                                              Planning planning) const {
  require(std::ranges::adjacent_find(wanted, std::greater_equal()) == wanted.end());
  ShardSet shards = 0;
  for (const Slot cell : wanted) {
    require(cell < state_->code.cell_count());
    shards |= shard_bit(static_cast<int>(cell) / rows());
  }
  lost |= shards;
  if (std::popcount(lost) < 2 || std::ssize(wanted) != ptrdiff_t{std::popcount(shards)} * rows()) {
    planning = Planning::plain;
  }
  const PlanCache::Key key{lost, {wanted.begin(), wanted.end()}, planning};
  if (const std::optional<PlanCache::Value> cached = state_->plans.find(key)) return *cached;
  std::shared_ptr<const Plan> plan =
      state_->make_plan(key.wanted, lost, planning == Planning::search ? shards : 0);
  state_->plans.insert(key, plan);
  return plan;
}

}  // namespace mendfs
