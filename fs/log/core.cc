#include "fs/log/core.h"

#include "fs/disk/label.h"
#include "fs/meta/keys.h"

namespace mendfs {

StoreRecord StoreRecord::load(const View& view) {
  const auto value = view.get(key_in(Table::store_state).take());
  if (!value)
    fail(EIO, "the pool's creation did not finish: empty its directories and create it again");
  Decoder in(*value, "store record");
  return {.code = CodeId(in.varint(UINT32_MAX)),
          .shard_bytes = in.varint(),
          .next_id = in.varint(INT64_MAX),
          .clean = in.varint(1) != 0};
}

void StoreRecord::save(Txn& txn) const {
  txn.put(key_in(Table::store_state).take(),
          Encoder().varint(raw(code)).varint(shard_bytes).varint(next_id).varint(clean).take());
}

StoreCore::StoreCore(Members& pool_members, MetaStore& pool_meta, const View& view)
    : members(pool_members),
      meta(pool_meta),
      budget(members.options().memory.buffers()),
      record(StoreRecord::load(view)),
      codes(view, members.keys() != nullptr),
      ledger(view, codes),
      health(view),
      io(members, health, budget),
      reader(io, budget),
      janitor(members, meta, ledger, health, reader),
      placements(members, meta, codes.scheme(record.code), record.shard_bytes, budget.most()),
      unsealed(view, budget, codes.scheme(record.code), placements.current()->stripe_capacity(),
               record.next_id) {
  limit_buffers(std::min<uint64_t>(members.options().memory.buffers(), SIZE_MAX));
}

Fill StoreCore::fill() const {
  return members.has_read_feature(kFillByShardFeature) ? Fill::by_shard : Fill::by_row;
}

std::optional<StripeLayout> find_layout(StoreCore& core, StripeId id) {
  return with_view(core.meta, [&](const View& view) { return core.ledger.find(view, id); });
}

Budget::Lease lease_for_job(StoreCore& core, uint64_t bytes) {
  Budget::Lease lease = core.budget.await(bytes);
  core.reader.trim();
  if (!core.members.options().disk.run_inline) core.budget.await_balance();
  return lease;
}

void StoreCore::set_record(Txn& txn, const StoreRecord& changed) {
  changed.save(txn);
  txn.on_rollback([this, before = std::exchange(record, changed)] { record = before; });
}

}  // namespace mendfs
