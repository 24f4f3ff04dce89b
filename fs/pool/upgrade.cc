#include "fs/pool/upgrade.h"

#include "fs/disk/label.h"
#include "fs/jobs/queries.h"

namespace mendfs {

std::optional<std::string> turn_on_features(Pool::Parts& pool) {
  if (!pool.members->add_read_feature(kFillByShardFeature)) return std::nullopt;
  pool.store.log().renew_shard_size();
  return "New stripes now have the layout for hard disks. Releases without it refuse the pool.";
}

bool has_old_layout(Store& store, const Code& code) {
  const std::optional<CodeId> id = store.table().find_code(code);
  bool found = false;
  for_each_stripe(store, [&](const StripeUse& use) {
    found = found || (use.stripe.piece_bytes != 0 && use.stripe.code == id);
  });
  return found;
}

Upgrade upgrade_pool(Pool::Parts& pool) {
  const MutexLock lock(pool.reshaping);
  Upgrade result{.message = "The pool has the present format already."};
  if (!pool.members->has_read_feature(kFillByShardFeature)) {
    pool.start_writing();
    result = {true, turn_on_features(pool).value_or(result.message)};
  }
  if (has_old_layout(pool.store, *present_code(pool.store))) {
    result.notes.emplace_back("Old stripes stay readable, and 'mendfs convert' rewrites them.");
  }
  return result;
}

}  // namespace mendfs
