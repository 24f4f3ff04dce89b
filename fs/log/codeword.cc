#include "fs/log/codeword.h"

#include <algorithm>
#include <array>
#include <utility>

#include "base/random.h"

namespace mendfs {

Codeword::Codeword(const PoolId& pool, SharedKeys keys, Budget& budget, const Unsealed& source,
                   Fill fill)
    : pool_(pool),
      keys_(std::move(keys)),
      layout_(source.scheme->shape(source.id, source.length, fill), source.scheme),
      budget_(budget),
      data_(source.data),
      homes_(source.scheme->cell_count()),
      images_(source.scheme->code->n()) {
  const Scheme& scheme = *source.scheme;
  const uint64_t cell_bytes = layout_.stripe.cell_bytes;
  layout_.stripe.salt = random_u64();
  const uint64_t padded = scheme.padded(source.length);
  source.data->grow_to(padded);
  source.data->for_each_part(source.length, padded - source.length,
                             [](MutableBytes part) { std::ranges::fill(part, 0); });

  uint64_t offset = 0;
  for (const Slot cell : layout_.fill_order()) {
    homes_[cell] = {true, std::exchange(offset, offset + cell_bytes)};
  }
  offset = 0;
  for (Home& home : homes_) {
    if (!home.is_data) home.offset = std::exchange(offset, offset + cell_bytes);
  }
}

const Chunks& Codeword::chunks_of(const Home& home) const {
  return home.is_data ? *data_ : *parity_;
}

// In steps that end wherever any cell leaves its chunk.
void Codeword::encode() {
  const uint64_t cells_to_make = homes_.size() - layout_.scheme->data_cell_count();
  const auto parity = std::make_shared<Chunks>(budget_, cells_to_make * layout_.stripe.cell_bytes);
  parity->grow_to(parity->capacity());
  std::vector<uint8_t*> cells(homes_.size());
  for (size_t offset = 0, width = 0; offset < layout_.stripe.cell_bytes; offset += width) {
    width = layout_.stripe.cell_bytes - offset;
    for (size_t cell = 0; cell < cells.size(); ++cell) {
      const MutableBytes rest =
          (homes_[cell].is_data ? data_ : parity)->from(homes_[cell].offset + offset);
      cells[cell] = rest.data();
      width = std::min(width, rest.size());
    }
    layout_.code().encode_plan().run(cells, width);
  }
  parity_ = parity;
}

std::shared_ptr<const ShardImage> Codeword::image(int shard) {
  if (images_[shard]) return images_[shard];
  const Scheme& scheme = *layout_.scheme;
  const bool has_parity = (scheme.with_parity & shard_bit(shard)) != 0;
  if (has_parity && !parity_) encode();
  std::vector<Bytes> parts;
  for (const Home& home : std::span(homes_).subspan(size_t{scheme.rows} * shard, scheme.rows)) {
    chunks_of(home).for_each_part(home.offset, layout_.stripe.cell_bytes,
                                  [&](Bytes part) { parts.push_back(part); });
  }
  auto owners = std::make_shared<std::array<std::shared_ptr<Chunks>, 2>>(
      std::array{data_, has_parity ? parity_ : nullptr});
  return images_[shard] =
             std::make_shared<ShardImage>(pool_, keys_, layout_, shard, std::move(parts), owners);
}

void Codeword::drop_parity() {
  for (int shard = 0; shard < std::ssize(images_); ++shard) {
    if ((layout_.scheme->with_parity & shard_bit(shard)) != 0) images_[shard] = nullptr;
  }
  parity_ = nullptr;
}

}  // namespace mendfs
