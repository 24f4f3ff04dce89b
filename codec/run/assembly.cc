#include "codec/run/assembly.h"

#include <algorithm>
#include <array>

#include "codec/run/field.h"
#include "codec/run/kernels/isal.h"
#include "codec/run/schedule.h"
#include "codec/run/sum.h"

namespace mendfs {
namespace {

std::array<Multiplier, 256> make_multipliers() {
  std::array<Multiplier, 256> all{};
  for (int factor = 0; factor < 256; ++factor) {
    const auto& times = gf::products()[factor];
    for (int nibble = 0; nibble < 16; ++nibble) {
      all[factor].low_nibbles[nibble] = times[nibble];
      all[factor].high_nibbles[nibble] = times[nibble << 4];
    }
    for (int from = 0; from < 8; ++from) {
      for (int to = 0; to < 8; ++to) {
        const uint64_t bit = times[1 << from] >> to & 1;
        all[factor].bit_matrix |= bit << (8 * (7 - to) + from);
      }
    }
  }
  return all;
}

const Multiplier& multiplier_of(uint8_t factor) {
  static const std::array<Multiplier, 256> all = make_multipliers();
  return all[factor];
}

class Assembler {
 public:
  Assembler(uint32_t cell_count, const Blocks& blocks, std::span<const Slot> wanted)
      : cell_count_(cell_count), wanted_(wanted), values_(blocks.slot_count) {
    for (Slot cell = 0; cell < cell_count; ++cell) values_[cell].home = cell;
    const std::vector<const Block*> order = schedule(blocks, wanted);
    size_t factor_count = 0;
    for (const Block* block : order) {
      factor_count += block->factors.size();
      for (const Slot source : block->sources) ++values_[source].uses_left;
    }
    out_.multipliers.reserve(factor_count);
    for (const Block* block : order) add_block(*block);
  }

  Assembly take() { return std::move(out_); }

 private:
  static constexpr Slot kNoSlot = UINT32_MAX;

  struct Value {
    Slot home = 0;
    uint32_t uses_left = 0;
  };

  void add_block(const Block& block) {
    // Before the sources are released, since ISA-L does not work in place.
    for (const Slot target : block.targets) {
      if (std::ranges::binary_search(wanted_, target)) continue;
      if (vacant_.empty()) vacant_.push_back(cell_count_ + out_.scratch_count++);
      values_[target].home = vacant_.back();
      vacant_.pop_back();
    }
    if (block.targets.size() == 1) {
      add_chain(block);
      accumulated_ = block.targets.front();
    } else {
      add_matrix(block);
      accumulated_ = kNoSlot;
    }
    for (const Slot source : block.sources) {
      Value& value = values_[source];
      if (--value.uses_left == 0 && value.home >= cell_count_) vacant_.push_back(value.home);
    }
  }

  void add_targets(Instruction& instruction, const Block& block) {
    for (const Slot target : block.targets) {
      const Value& value = values_[target];
      out_.operands.push_back(value.home);
      if (value.home < cell_count_ && value.uses_left == 0)
        instruction.streamed |= 1U << instruction.targets;
      ++instruction.targets;
    }
  }

  void add_chain(const Block& block) {
    std::vector<Term> terms(block.sources.size());
    for (size_t i = 0; i < terms.size(); ++i) terms[i] = {block.sources[i], block.factors[i]};
    std::vector<Link> links = chain_of(terms, accumulated_);
    std::vector<uint8_t> factors;  // That each loaded value ends up with.
    if (std::erase(links.front().sources, accumulated_) > 0) {
      out_.instructions.back().carries = true;
      factors.push_back(1);
    }
    for (const Link& link : links) {
      Instruction& instruction = out_.instructions.emplace_back();
      instruction.plain = link.sources.size();
      instruction.multiplies = link.factor != 1;
      instruction.carries = &link != &links.back();
      for (const Slot source : link.sources) out_.operands.push_back(values_[source].home);
      if (instruction.multiplies) out_.multipliers.push_back(multiplier_of(link.factor));
      factors.insert(factors.end(), link.sources.size(), 1);
      const auto& times = gf::products()[link.factor];
      for (uint8_t& factor : factors) factor = times[factor];
    }
    add_isal_sum(out_.isal_tables, factors);
    add_targets(out_.instructions.back(), block);
  }

  void add_matrix(const Block& block) {
    const size_t width = block.sources.size();
    const size_t height = block.targets.size();
    // The columns, by how many of their first rows are not multiplied: all, one or none.
    std::array<std::vector<size_t>, kMaxTargets + 1> columns;
    for (size_t column = 0; column < width; ++column) {
      size_t ones = 0;
      while (ones < height && block.factors[ones * width + column] == 1) ++ones;
      columns[ones == height ? height : std::min<size_t>(ones, 1)].push_back(column);
    }
    Instruction& instruction = out_.instructions.emplace_back();
    instruction.plain = columns[height].size();
    instruction.mixed = columns[1].size();
    instruction.dense = columns[0].size();

    std::vector<uint8_t> ordered(block.factors.size());
    size_t place = 0;
    for (const size_t ones : {height, size_t{1}, size_t{0}}) {
      for (const size_t column : columns[ones]) {
        out_.operands.push_back(values_[block.sources[column]].home);
        for (size_t row = 0; row < height; ++row) {
          const uint8_t factor = block.factors[row * width + column];
          ordered[row * width + place] = factor;
          if (row >= ones) out_.multipliers.push_back(multiplier_of(factor));
        }
        ++place;
      }
    }
    add_targets(instruction, block);
    add_isal_matrix(out_.isal_tables, instruction, ordered);
  }

  uint32_t cell_count_;
  std::span<const Slot> wanted_;
  std::vector<Value> values_;
  std::vector<Slot> vacant_;
  Slot accumulated_ = kNoSlot;  // What the last instruction left in the accumulator.
  Assembly out_;
};

}  // namespace

Assembly assemble(uint32_t cell_count, const Blocks& blocks, std::span<const Slot> wanted) {
  return Assembler(cell_count, blocks, wanted).take();
}

}  // namespace mendfs
