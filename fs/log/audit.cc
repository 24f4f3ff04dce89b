// Compares the names of a disk's shard files with the stripe table, without reading them.

#include <algorithm>

#include "fs/log/inventory.h"
#include "fs/log/state.h"
#include "fs/meta/disk_tasks.h"

namespace mendfs {
namespace {

constexpr size_t kAuditBatch = 256;

// Looks again, since the stripe may have been sealed or moved after the listing.
bool note_if_absent(StoreState& s, Disk& disk, ShardName name) {
  const Janitor::Claim claim(s.janitor, name.stripe);
  if (ask_disk(disk, [name](Directory& d) { return file_exists(d, name.path()); })) return false;
  std::optional<Txn> txn;
  std::optional<View> reading;
  const View& view = s.writing ? txn.emplace(s.meta) : reading.emplace(s.meta);
  auto layout = s.ledger.find(view, name.stripe);
  if (!layout || layout->stripe.disks[name.shard] != disk.id()) return false;
  if (txn) {
    layout->stripe.missing |= shard_bit(name.shard);
    s.ledger.put(*txn, *layout);
  } else {
    s.ledger.assume_missing(view, *layout, name.shard);
  }
  return true;
}

}  // namespace

uint64_t Mender::audit(DiskId id) {
  StoreState& s = state_;
  const auto disk = s.members.disk(id);
  if (!disk) fail(EIO, "disk {} is offline", raw(id));
  const std::vector<ShardName> present = list_shards(*disk);
  uint64_t absent = 0;
  for (StripeId after{};;) {
    const std::vector<StripeUse> batch = with_view(
        s.meta, [&](const View& view) { return s.ledger.list(view, after, kAuditBatch); });
    for (const auto& [stripe, live_bytes] : batch) {
      const auto place = std::ranges::find(stripe.disks, id);
      const ShardName name{stripe.id, static_cast<int>(place - stripe.disks.begin())};
      if (place == stripe.disks.end() || (stripe.missing & shard_bit(name.shard)) != 0) continue;
      if (!std::ranges::binary_search(present, name) && note_if_absent(s, *disk, name)) ++absent;
    }
    if (batch.size() < kAuditBatch) return absent;
    after = batch.back().stripe.id;
    if (s.writing) s.committer.relieve();
  }
}

}  // namespace mendfs
