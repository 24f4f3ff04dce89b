#include "fs/shard/layout.h"

#include <algorithm>
#include <cerrno>

#include "base/error.h"
#include "fs/crypt/cipher.h"

namespace mendfs {
namespace {

// Offsets in a stripe have 32 bits.
constexpr uint64_t kMaxStripeBytes = kGiB;
constexpr uint32_t kSliceBytes = 512 * kKiB;
constexpr uint64_t kLeastSpanBytes = 16 * kKiB;

}  // namespace

Scheme::Scheme(CodeId code_id, std::shared_ptr<const Code> stored, bool with_tags)
    : id(code_id),
      code(std::move(stored)),
      encrypted(with_tags),
      rows(code->rows()),
      by_row(code->data_cells()) {
  std::ranges::stable_sort(by_row, {}, [&](Slot cell) { return cell % rows; });
  for (Slot cell = 0; cell < cell_count(); ++cell) {
    const bool is_data = std::ranges::binary_search(code->data_cells(), cell);
    (is_data ? with_data : with_parity) |= shard_bit(shard_of(cell));
  }
}

uint32_t Scheme::capacity(uint64_t shard_bytes) const {
  const uint64_t cell = std::min(shard_bytes / rows, kMaxStripeBytes / data_cell_count());
  return std::max(kBlockBytes, round_down(cell, kBlockBytes)) * data_cell_count();
}

Stripe Scheme::shape(StripeId stripe, uint32_t length, Fill fill) const {
  const auto cell = static_cast<uint32_t>(padded(length) / data_cell_count());
  return {.id = stripe,
          .code = id,
          .length = length,
          .cell_bytes = cell,
          .piece_bytes = fill == Fill::by_row ? cell : 0,
          .digests = std::vector<uint64_t>(code->n()),
          .disks = std::vector<DiskId>(code->n())};
}

StripeLayout::StripeLayout(Stripe record, std::shared_ptr<const Scheme> its_scheme)
    : stripe(std::move(record)), scheme(std::move(its_scheme)) {
  const uint64_t data_bytes = uint64_t{stripe.cell_bytes} * scheme->data_cell_count();
  if (std::ssize(stripe.disks) != code().n() || data_bytes != scheme->padded(stripe.length) ||
      data_bytes > UINT32_MAX) {
    fail(EIO, "the record of stripe {} does not fit its code", raw(stripe.id));
  }
}

const std::vector<Slot>& StripeLayout::fill_order() const {
  return stripe.piece_bytes == 0 ? code().data_cells() : scheme->by_row;
}

Piece StripeLayout::piece_at(uint32_t offset) const {
  const Piece first = piece_in(0, offset / scheme->data_cell_count());
  return piece_in((offset - first.start) / first.band.length, first.band.offset);
}

Span StripeLayout::run_at(uint32_t offset) const {
  const int shard = scheme->shard_of(piece_at(offset).cell);
  const auto belongs = [&](uint32_t at) { return scheme->shard_of(piece_at(at).cell) == shard; };
  uint32_t begin = offset;
  while (begin > 0 && belongs(begin - 1)) begin = piece_at(begin - 1).start;
  uint32_t end = offset;
  while (end < stripe.length && belongs(end)) end = piece_at(end).start + piece_at(end).band.length;
  return {begin, end - begin};
}

Piece StripeLayout::slice_at(uint32_t offset) const {
  const Piece piece = piece_at(offset);
  const uint32_t skipped = round_down(offset - piece.start, kSliceBytes);
  return {.cell = piece.cell,
          .band = {piece.band.offset + skipped, std::min(kSliceBytes, piece.band.length - skipped)},
          .start = piece.start + skipped};
}

Piece StripeLayout::piece_in(size_t index, uint32_t cell_offset) const {
  const uint32_t band = stripe.piece_bytes == 0 ? stripe.cell_bytes : stripe.piece_bytes;
  const uint32_t offset = round_down(cell_offset, band);
  const uint32_t width = std::min(band, stripe.cell_bytes - offset);
  return {.cell = fill_order()[index],
          .band = {offset, width},
          .start = static_cast<uint32_t>(offset * scheme->data_cell_count() + index * width)};
}

std::vector<Span> StripeLayout::spans(size_t cells, uint64_t bytes) const {
  const uint64_t blocks = stripe.cell_bytes / kBlockBytes;
  const uint64_t count = divide_up(blocks, std::max(bytes / cells, kLeastSpanBytes) / kBlockBytes);
  const auto edge = [&](uint64_t i) {
    return static_cast<uint32_t>(blocks * i / count * kBlockBytes);
  };
  std::vector<Span> result;
  result.reserve(count);
  for (uint64_t i = 0; i < count; ++i) result.push_back({edge(i), edge(i + 1) - edge(i)});
  return result;
}

uint64_t StripeLayout::head_bytes() const {
  return shard_head_bytes(body_bytes(), scheme->encrypted);
}

uint64_t shard_head_bytes(uint64_t body_bytes, bool encrypted) {
  const uint64_t entry = encrypted ? kTagBytes : sizeof(uint64_t);
  return round_up(kShardHeaderBytes + body_bytes / kBlockBytes * entry, kBlockBytes);
}

}  // namespace mendfs
