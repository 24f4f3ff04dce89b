#include "fs/log/store.h"

#include <algorithm>
#include <cerrno>

#include "base/error.h"
#include "base/text.h"
#include "fs/log/kept_stripes.h"
#include "fs/log/state.h"

namespace mendfs {
namespace {

constexpr uint64_t kMaxShardBytes = 64 * kMiB;

void set_clean(StoreState& s, bool clean) {
  {
    Txn txn(s.meta);
    StoreRecord changed = s.record;
    changed.clean = clean;
    s.set_record(txn, changed);
  }
  s.committer.commit(Committer::Sealing::if_large);
}

// What lies past the last commit is the leftovers of the crash, unless the replicas were put back
// in time. Only a member without a replica can tell, so if none is there, the missing ones keep it.
void skip_leftovers(StoreState& s) {
  const std::vector<MemberStatus> disks = s.members.list();
  const std::vector<DiskId> replicas = s.members.replica_set().disks;
  const bool witnessed = std::ranges::any_of(disks, [&](const MemberStatus& disk) {
    return disk.online && disk.member.is_for_shards() &&
           std::ranges::count(replicas, disk.member.id) == 0;
  });
  Txn txn(s.meta);
  for (const MemberStatus& disk : disks) {
    if (disk.member.ssd) continue;
    s.health.set_unswept(disk.member.id, true);
    if (disk.online || witnessed) continue;
    keep_stripes(txn, disk.member.id, StripeId{s.record.next_id}, s.record.horizon());
  }
  s.unsealed.skip_ids(txn, kIdsSkippedAfterCrash);
}

}  // namespace

void Store::format(MetaStore& meta, const Code& code, uint64_t shard_bytes) {
  if (shard_bytes < kBlockBytes || shard_bytes > kMaxShardBytes) {
    fail(EINVAL, "the shard size must be between {} and {}", format_size(kBlockBytes),
         format_size(kMaxShardBytes));
  }
  CodeBook codes{View(meta)};
  meta.commit([&](Txn& txn) {
    StoreRecord{.code = codes.add(txn, code), .shard_bytes = shard_bytes}.save(txn);
  });
}

Store::Store(Members& members, MetaStore& meta, StoreOptions options)
    : state_(std::make_unique<StoreState>(members, meta, options)) {}

Store::~Store() = default;

void Store::start_writing() {
  StoreState& s = *state_;
  if (s.writing) return;
  if (s.crashed) skip_leftovers(s);
  s.crashed = false;
  s.ledger.forget_assumptions(View(s.meta));
  set_clean(s, false);
  s.writing = true;
  if (s.options.background) s.committer.start_threads();
}

void Store::close() {
  StoreState& s = *state_;
  if (!s.writing) return;
  s.committer.stop_threads();
  s.committer.commit(Committer::Sealing::unless_tiny);
  s.committer.catch_up();
  s.janitor.give_up();
  set_clean(s, true);
  s.writing = false;
}

Members& Store::members() const { return state_->members; }

MetaStore& Store::meta() const { return state_->meta; }

}  // namespace mendfs
