#include "fs/pool/room.h"

#include <algorithm>

#include "fs/jobs/shard_allocator.h"
#include "fs/log/placement.h"
#include "fs/shard/layout.h"
#include "fs/tree/reservations.h"

namespace mendfs {
namespace {

uint64_t held_by_shards(Store& store, uint64_t shard_bytes) {
  return static_cast<uint64_t>(static_cast<double>(shard_bytes) *
                               user_share(store, present_code(store)));
}

}  // namespace

double user_share(Store& store, const std::shared_ptr<const Code>& code) {
  const auto present = present_code(store);
  const uint64_t shard_bytes =
      store.log().stripe_capacity() * present->rows() / present->data_cells().size();
  const auto scheme = std::make_shared<Scheme>(CodeId{}, code, store.members().keys() != nullptr);
  const StripeLayout full(scheme->shape({}, scheme->capacity(shard_bytes)), scheme);
  return static_cast<double>(full.stripe.length) / static_cast<double>(full.file_bytes());
}

uint64_t reservations_covered(Store& store, const std::map<DiskId, uint64_t>& room) {
  const uint64_t bytes = held_by_shards(store, stripe_depth(room, present_code(store)->n()));
  return std::min(reserved_bytes(store), bytes - bytes / (kOverheadShare + 1));
}

uint64_t reservations_uncovered(Store& store) {
  const uint64_t reserved = store.log().reserved();
  if (reserved == 0) return 0;
  const Space space = store.log().space();
  const Census census = store.table().census();
  const int n = present_code(store)->n();
  // Compaction gives back dead bytes, and padding too.
  uint64_t reclaimable = space.dead_bytes;
  if (census.other_code_stripes == 0) {
    uint64_t stored = 0;
    for (const auto& [disk, bytes] : census.shard_bytes) stored += bytes;
    const uint64_t taken = held_by_shards(store, stored / n);
    reclaimable = std::max(reclaimable, taken - std::min(taken, space.live_bytes));
  }
  reclaimable += space.freed_bytes;
  const uint64_t ready =
      held_by_shards(store, stripe_depth(store.log().disk_room(Purpose::reserved), n));
  const uint64_t lacking =
      reserved - std::min(reserved, std::max(ready, space.ready_bytes) + reclaimable);
  // Dead tail records come and go, and may take about that much meanwhile.
  return lacking > store.log().stripe_capacity() ? lacking : 0;
}

}  // namespace mendfs
