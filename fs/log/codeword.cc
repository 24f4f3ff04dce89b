#include "fs/log/codeword.h"

#include <algorithm>

#include "base/random.h"

namespace mendfs {

struct Codeword::Memory {
  std::shared_ptr<Chunks> data;
  Chunks parity;
};

Codeword::Codeword(const PoolId& pool, Budget& budget, const Unsealed& source, Fill fill)
    : pool_(pool),
      layout_(source.scheme->shape(source.id, source.length, fill), source.scheme),
      homes_(source.scheme->cell_count()),
      images_(source.scheme->code->n()) {
  const Scheme& scheme = *source.scheme;
  const uint64_t cell_bytes = layout_.stripe.cell_bytes;
  layout_.stripe.salt = random_u64();
  memory_ = std::make_shared<Memory>(
      Memory{source.data, {budget, (scheme.cell_count() - scheme.data_cell_count()) * cell_bytes}});
  memory_->parity.grow_to(memory_->parity.capacity());
  const uint64_t padded = scheme.padded(source.length);
  source.data->grow_to(padded);
  source.data->for_each_part(source.length, padded - source.length,
                             [](MutableBytes part) { std::ranges::fill(part, 0); });

  uint64_t offset = 0;
  for (const Slot cell : layout_.fill_order()) {
    homes_[cell] = {source.data.get(), std::exchange(offset, offset + cell_bytes)};
  }
  offset = 0;
  for (Home& home : homes_) {
    if (home.chunks == nullptr)
      home = {&memory_->parity, std::exchange(offset, offset + cell_bytes)};
  }
}

// In steps that end wherever any cell leaves its chunk.
void Codeword::encode() {
  std::vector<uint8_t*> cells(homes_.size());
  for (size_t offset = 0, width = 0; offset < layout_.stripe.cell_bytes; offset += width) {
    width = layout_.stripe.cell_bytes - offset;
    for (size_t cell = 0; cell < cells.size(); ++cell) {
      const MutableBytes rest = homes_[cell].chunks->from(homes_[cell].offset + offset);
      cells[cell] = rest.data();
      width = std::min(width, rest.size());
    }
    layout_.code().encode_plan().run(cells, width);
  }
  encoded_ = true;
}

std::shared_ptr<const ShardImage> Codeword::image(int shard) {
  if (images_[shard]) return images_[shard];
  const Scheme& scheme = *layout_.scheme;
  if (!encoded_ && (scheme.with_parity & shard_bit(shard)) != 0) encode();
  std::vector<Bytes> parts;
  for (const Home& home : std::span(homes_).subspan(size_t{scheme.rows} * shard, scheme.rows)) {
    home.chunks->for_each_part(home.offset, layout_.stripe.cell_bytes,
                               [&](Bytes part) { parts.push_back(part); });
  }
  return images_[shard] =
             std::make_shared<ShardImage>(pool_, layout_, shard, std::move(parts), memory_);
}

}  // namespace mendfs
