#include "fs/shard/column.h"

#include <algorithm>
#include <bit>
#include <numeric>

namespace mendfs {

Column::Column(ShardIo& io, const StripeLayout& layout, Span span, ShardSet avoid,
               FetchOptions options)
    : io_(io),
      layout_(layout),
      span_(span),
      avoid_(avoid),
      options_(options),
      sources_(layout.scheme->cell_count()),
      data_(sources_.size()) {}

bool Column::intact(Slot cell, Span bytes) const {
  const Source& source = sources_[cell];
  return source.fetch && source.fetch->good(source.index, bytes);
}

bool Column::obtain(std::span<const Slot> wanted, Planning planning,
                    const std::function<void()>& queued) {
  for (;;) {
    const ShardSet avoided_before = avoid_;
    std::vector<Slot> reads;
    std::vector<Slot> lacking;
    for (const Slot cell : wanted) {
      ((avoid_ & shard_bit(layout_.scheme->shard_of(cell))) != 0 ? lacking : reads).push_back(cell);
    }
    std::shared_ptr<const Plan> plan;
    if (!lacking.empty()) {
      plan = layout_.code().decode_plan(lacking, avoid_, planning);
      if (!plan) return decode_by_blocks(wanted);
      std::vector<Slot> all;
      std::ranges::set_union(reads, plan->reads(), std::back_inserter(all));
      reads = std::move(all);
    }
    load(reads, queued);
    for (const Slot cell : reads) {
      if (!intact(cell, {0, span_.length})) avoid_ |= shard_bit(layout_.scheme->shard_of(cell));
    }
    if (avoid_ != avoided_before) continue;
    if (plan) run(*plan, {0, span_.length});
    return true;
  }
}

void Column::load(const std::vector<Slot>& cells, const std::function<void()>& queued) {
  const Scheme& scheme = *layout_.scheme;
  struct Started {
    int shard;
    std::vector<uint32_t> rows;
    std::shared_ptr<Fetch> fetch;
  };
  std::vector<Started> started;
  for (const Slot cell : cells) {
    if (sources_[cell].fetch) continue;
    const int shard = scheme.shard_of(cell);
    if (started.empty() || started.back().shard != shard) started.push_back({shard});
    started.back().rows.push_back(cell % scheme.rows);
  }
  for (Started& read : started) {
    read.fetch = io_.fetch(layout_, read.shard, read.rows, span_, options_);
  }
  if (queued) queued();
  for (const auto& [shard, rows, fetch] : started) {
    const bool hurry = options_.priority == Priority::foreground && !options_.block_by_block &&
                       std::popcount(avoid_) < layout_.code().tolerates();
    if (!io_.await(*fetch, hurry)) {
      avoid_ |= shard_bit(shard);
      continue;
    }
    // This is the last attempt, after which the bytes would count as lost.
    if (options_.block_by_block) fetch->rethrow_shortage();
    bytes_read_ += fetch->bytes_read();
    if (fetch->damaged()) damaged_ |= shard_bit(shard);
    for (size_t index = 0; index < rows.size(); ++index) {
      const Slot cell = shard * scheme.rows + rows[index];
      sources_[cell] = {fetch, index};
      data_[cell] = fetch->data(index);
    }
  }
}

bool Column::decode_by_blocks(std::span<const Slot> wanted) {
  std::vector<Slot> cells(sources_.size());
  std::iota(cells.begin(), cells.end(), 0);
  for (const Slot cell : cells) {
    if (intact(cell, {0, span_.length})) continue;
    sources_[cell] = {};
    data_[cell] = nullptr;
  }
  options_.block_by_block = true;
  load(cells);

  // Neighbouring blocks with the same cells intact are decoded together.
  const auto alike = [&](uint32_t one, uint32_t other) {
    return std::ranges::all_of(cells, [&](Slot cell) {
      return intact(cell, {one, 1}) == intact(cell, {other, 1});
    });
  };
  for (uint32_t start = 0, end = 0; start < span_.length; start = end) {
    while (end < span_.length && alike(start, end)) end += kBlockBytes;
    decode(wanted, {start, end - start});
  }
  return holes_.empty();
}

void Column::decode(std::span<const Slot> wanted, Span bytes) {
  ShardSet lost = 0;
  for (Slot cell = 0; cell < sources_.size(); ++cell) {
    if (!intact(cell, bytes)) lost |= shard_bit(layout_.scheme->shard_of(cell));
  }
  std::vector<Slot> lacking;
  std::ranges::copy_if(wanted, std::back_inserter(lacking),
                       [&](Slot cell) { return !intact(cell, bytes); });
  if (lacking.empty()) return;
  if (const auto plan = layout_.code().decode_plan(lacking, lost, Planning::plain))
    return run(*plan, bytes);
  for (const Slot cell : lacking) {
    auto plan = layout_.code().decode_plan({&cell, 1}, lost);
    if (!plan) plan = plan_around_damage(cell, bytes);
    if (plan) {
      run(*plan, bytes);
    } else {
      holes_.push_back({cell, bytes});
    }
  }
}

std::shared_ptr<const Plan> Column::plan_around_damage(Slot cell, Span bytes) const {
  const Scheme& scheme = *layout_.scheme;
  ShardSet alive = 0;
  for (Slot other = 0; other < sources_.size(); ++other) {
    if (intact(other, bytes)) alive |= shard_bit(scheme.shard_of(other));
  }
  ShardSet lost =
      ((scheme.with_data | scheme.with_parity) & ~alive) | shard_bit(scheme.shard_of(cell));
  while (auto plan = layout_.code().decode_plan({&cell, 1}, lost)) {
    const ShardSet before = lost;
    for (const Slot source : plan->reads()) {
      if (!intact(source, bytes)) lost |= shard_bit(scheme.shard_of(source));
    }
    if (lost == before) return plan;
  }
  return nullptr;
}

void Column::run(const Plan& plan, Span bytes) {
  std::vector<uint8_t*> cells(data_.size());
  for (const Slot cell : plan.reads()) cells[cell] = data_[cell] + bytes.offset;
  for (const Slot cell : plan.writes()) {
    if (data_[cell] == nullptr) data_[cell] = decoded_.emplace_back(span_.length).data();
    cells[cell] = data_[cell] + bytes.offset;
  }
  plan.run(cells, bytes.length);
}

}  // namespace mendfs
