#include "codec/run/schedule.h"

#include <algorithm>
#include <utility>

namespace mendfs {
namespace {

class BlockOrder {
 public:
  BlockOrder(const Blocks& given, std::span<const Slot> wanted)
      : blocks_(given.blocks), values_(given.slot_count), missing_(blocks_.size()) {
    for (size_t block = 0; block < blocks_.size(); ++block) {
      for (const Slot target : blocks_[block].targets) values_[target].maker = block;
    }
    const std::vector<size_t> order = depth_first(wanted);
    for (const size_t block : order) {
      for (const Slot source : blocks_[block].sources) {
        if (values_[source].maker == kGiven) continue;
        values_[source].users.push_back(block);
        ++missing_[block];
      }
    }
    // All others follow as soon as their sources are made, while those are in the cache.
    std::vector<size_t> roots = order;
    std::erase_if(roots, [&](size_t block) { return missing_[block] > 0; });
    for (const size_t root : roots) {
      for (ready_ = {root}; !ready_.empty();) {
        const size_t block = ready_.back();
        ready_.pop_back();
        append(blocks_[block]);
      }
    }
  }

  std::vector<const Block*> take() { return std::move(result_); }

 private:
  static constexpr size_t kGiven = SIZE_MAX;

  struct Value {
    size_t maker = kGiven;
    std::vector<size_t> users;
  };

  [[nodiscard]] std::vector<size_t> depth_first(std::span<const Slot> wanted) const {
    std::vector<size_t> order;
    std::vector<bool> seen(blocks_.size());
    std::vector<std::pair<size_t, size_t>> path;  // A block, and how many of its sources are made.
    const auto visit = [&](Slot slot) {
      const size_t maker = values_[slot].maker;
      if (maker == kGiven || seen[maker]) return;
      seen[maker] = true;
      path.emplace_back(maker, 0);
    };
    for (const Slot cell : wanted) {
      for (visit(cell); !path.empty();) {
        const std::vector<Slot>& sources = blocks_[path.back().first].sources;
        if (path.back().second < sources.size()) {
          visit(sources[path.back().second++]);
        } else {
          order.push_back(path.back().first);
          path.pop_back();
        }
      }
    }
    return order;
  }

  void append(const Block& block) {
    result_.push_back(&block);
    const auto waiting = std::ssize(ready_);
    for (const Slot target : block.targets) {
      for (const size_t user : values_[target].users) {
        if (--missing_[user] == 0) ready_.push_back(user);
      }
    }
    // The smallest comes next, and may go on from the accumulator.
    std::ranges::sort(ready_.begin() + waiting, ready_.end(), std::greater(),
                      [&](size_t i) { return std::pair(blocks_[i].factors.size(), i); });
  }

  const std::vector<Block>& blocks_;
  std::vector<Value> values_;
  std::vector<size_t> missing_;  // By block, its sources that are yet to be made.
  std::vector<size_t> ready_;
  std::vector<const Block*> result_;
};

}  // namespace

std::vector<const Block*> schedule(const Blocks& blocks, std::span<const Slot> wanted) {
  return BlockOrder(blocks, wanted).take();
}

}  // namespace mendfs
