#pragma once

#include <memory>
#include <vector>

#include "base/bytes.h"
#include "fs/shard/stripe.h"

namespace mendfs {

// How user bytes fill a new stripe's data cells. Format 1 knows only the first order.
enum class Fill { by_row, by_shard };

// A stored code, and the shapes of its stripes.
struct Scheme {
  Scheme(CodeId code_id, std::shared_ptr<const Code> stored, bool with_tags = false);

  // The user bytes of a stripe whose shards hold about `shard_bytes`.
  [[nodiscard]] uint32_t capacity(uint64_t shard_bytes) const;
  // The record of a stripe of `length` user bytes, not yet placed.
  [[nodiscard]] Stripe shape(StripeId stripe, uint32_t length, Fill fill = Fill::by_shard) const;
  // `length`, and the zeros that fill the data cells.
  [[nodiscard]] uint64_t padded(uint64_t length) const {
    return round_up(length, data_cell_count() * kBlockBytes);
  }

  [[nodiscard]] size_t data_cell_count() const { return by_row.size(); }
  [[nodiscard]] size_t cell_count() const { return static_cast<size_t>(code->n()) * rows; }
  [[nodiscard]] int shard_of(Slot cell) const { return static_cast<int>(cell / rows); }

  CodeId id;
  std::shared_ptr<const Code> code;
  bool encrypted;
  uint32_t rows;
  std::vector<Slot> by_row;  // The data cells.
  ShardSet with_data = 0;    // The shards that hold any data cell.
  ShardSet with_parity = 0;  // The shards that hold any other cell.
};

// The same byte range of every cell. It decodes on its own.
struct Span {
  uint32_t offset = 0;
  uint32_t length = 0;
  [[nodiscard]] uint32_t end() const { return offset + length; }
};

// Consecutive user bytes in one cell.
struct Piece {
  Slot cell = 0;
  Span band;           // Where the piece lies in its cell.
  uint32_t start = 0;  // The stripe offset of its first byte.
};

// Where a sealed stripe's bytes are. User bytes fill one band of all data cells, a piece to a cell,
// and then the next band. Only old stripes have more than one.
class StripeLayout {
 public:
  // Throws EIO if the record does not fit the code.
  StripeLayout(Stripe record, std::shared_ptr<const Scheme> its_scheme);

  [[nodiscard]] const Code& code() const { return *scheme->code; }
  // The data cells, in the order in which user bytes fill them.
  [[nodiscard]] const std::vector<Slot>& fill_order() const;
  [[nodiscard]] Piece piece_at(uint32_t offset) const;
  // The same, cut to the size in which it is read and cached.
  [[nodiscard]] Piece slice_at(uint32_t offset) const;
  // The consecutive user bytes around that one that lie in its shard.
  [[nodiscard]] Span run_at(uint32_t offset) const;
  // The piece of fill_order()[index] that holds this offset of the cell.
  [[nodiscard]] Piece piece_in(size_t index, uint32_t cell_offset) const;
  // Cuts the cells into the fewest equal spans of which so many fit into `bytes`, if that is enough
  // for a useful span.
  [[nodiscard]] std::vector<Span> spans(size_t cells, uint64_t bytes) const;

  [[nodiscard]] uint64_t body_bytes() const { return uint64_t{scheme->rows} * stripe.cell_bytes; }
  [[nodiscard]] uint64_t head_bytes() const;
  [[nodiscard]] uint64_t file_bytes() const { return head_bytes() + body_bytes(); }

  Stripe stripe;
  std::shared_ptr<const Scheme> scheme;
};

// A shard file starts with a header of this size, then 8 bytes of checksum for each block.
// An encrypted one has a tag in place of each checksum.
constexpr uint64_t kShardHeaderBytes = 128;
uint64_t shard_head_bytes(uint64_t body_bytes, bool encrypted);

}  // namespace mendfs
