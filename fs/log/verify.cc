#include <algorithm>
#include <bit>
#include <cstring>

#include "fs/log/core.h"
#include "fs/shard/column.h"

namespace mendfs {
namespace {

// Parity is computed and compared in steps that stay in the processor's cache.
constexpr uint32_t kComparedBytes = 16 * kKiB;

// The shards with a block that passed its check, yet is not the parity of the data.
ShardSet wrong_parity(const StripeLayout& layout, const Column& column, uint32_t length) {
  const Plan& plan = layout.code().encode_plan();
  const Buffer parity(plan.writes().size() * kComparedBytes);
  std::vector<uint8_t*> cells(layout.scheme->cell_count());
  for (size_t i = 0; i < plan.writes().size(); ++i)
    cells[plan.writes()[i]] = parity.data() + i * kComparedBytes;
  ShardSet wrong = 0;
  for (uint32_t start = 0; start < length; start += kComparedBytes) {
    const uint32_t width = std::min(kComparedBytes, length - start);
    for (const Slot cell : plan.reads()) cells[cell] = column.data(cell) + start;
    plan.run(cells, width);
    for (const Slot cell : plan.writes()) {
      for (uint32_t at = 0; at < width; at += kBlockBytes) {
        if (column.intact(cell, {start + at, 1}) &&
            std::memcmp(cells[cell] + at, column.data(cell) + start + at, kBlockBytes) != 0) {
          wrong |= shard_bit(layout.scheme->shard_of(cell));
        }
      }
    }
  }
  return wrong;
}

void add_user_bytes(const StripeLayout& layout, Slot cell, Span bytes,
                    std::vector<Location>& found) {
  const auto& order = layout.fill_order();
  const size_t index = std::ranges::find(order, cell) - order.begin();
  for (uint32_t at = bytes.offset; at < bytes.end();) {
    const Piece piece = layout.piece_in(index, at);
    const uint32_t start = piece.start + at - piece.band.offset;
    const uint32_t length = std::min(bytes.end(), piece.band.end()) - at;
    if (start < layout.stripe.length) {
      found.push_back({layout.stripe.id, start, std::min(length, layout.stripe.length - start)});
    }
    at += length;
  }
}

// Healthy reads return the data cells, so those are taken as right, and the parity as damaged.
ShardSet blame_parity(StoreCore& core, const StripeLayout& layout, ShardSet wrong, bool record) {
  if ((wrong & layout.scheme->with_data) != 0) return 0;
  for (int shard = 0; record && shard < layout.code().n(); ++shard) {
    const auto disk = core.members.disk(layout.stripe.disks[shard]);
    if (!disk || (wrong & shard_bit(shard)) == 0) continue;
    core.health.report({layout.stripe.id, shard}, *disk, &DiskErrors::checksum,
                       "it is not the parity of the data");
  }
  return wrong;
}

}  // namespace

StripeReport verify_stripe(StoreCore& core, StripeId id, bool record) {
  const Janitor::Claim claim(core.janitor, id);
  const auto layout = find_layout(core, id);
  StripeReport report;
  if (!layout) return report;
  // An open file would hide that it has been deleted or replaced.
  core.io.close(id);
  ShardSet wrong = 0;
  bool decoded = false;
  const size_t cells = layout->scheme->cell_count();
  const std::vector<Span> spans = layout->spans(cells, core.budget.prospect(Budget::Use::jobs));
  for (const Span span : spans) {
    const Budget::Lease lease = lease_for_job(core, cells * span.length);
    Column column(core.io, *layout, span, 0, {.priority = Priority::background, .record = record});
    const auto& data_cells = layout->code().data_cells();
    if (column.decode_by_blocks(data_cells)) wrong |= wrong_parity(*layout, column, span.length);
    for (const Slot cell : data_cells) decoded |= !column.intact(cell, {0, span.length});
    for (const auto& [cell, bytes] : column.holes()) {
      add_user_bytes(*layout, cell, {span.offset + bytes.offset, bytes.length}, report.lost);
    }
    report.bytes_read += column.bytes_read();
    report.damaged |= column.damaged();
  }
  core.io.close(id);
  report.inconsistent = wrong != 0;
  if (!decoded) report.damaged |= blame_parity(core, *layout, wrong, record);
  report.unreachable = layout->stripe.missing | core.io.offline(layout->stripe);
  report.damaged &= ~report.unreachable;
  std::ranges::sort(report.lost, {}, &Location::offset);
  return report;
}

}  // namespace mendfs
