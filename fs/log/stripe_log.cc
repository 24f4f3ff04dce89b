#include "fs/log/stripe_log.h"

#include <algorithm>
#include <cerrno>

#include "base/error.h"
#include "fs/log/state.h"

namespace mendfs {
namespace {

std::shared_ptr<const Placement> usable_disks(StoreState& s) {
  auto placement = s.placements.current();
  if (placement->can_lose() < 0) fail(EIO, "too few disks are online to write a stripe");
  return placement;
}

// What a byte of uncommitted metadata may come to on a disk: in the log, a table and a checkpoint,
// and in the headroom that is left for it.
constexpr uint64_t kMetadataCopies = 7;
// On a full pool, deletes are committed in batches of this size.
constexpr size_t kTightCommitBytes = 256 * kKiB;
constexpr uint64_t kAmpleBytesPerSecond = 4'000'000'000;
constexpr size_t kBulkCommitBytes = 2 * kMiB;
// Metadata up to this size is quickly rewritten, which gives back the room of dead tail records.
constexpr uint64_t kSlightMetadataBytes = 16 * kMiB;

bool fits(StoreState& s, size_t bytes, Purpose purpose) {
  const auto placement = usable_disks(s);
  uint64_t needed = s.unsealed.load().bytes + bytes;
  if (purpose == Purpose::user || purpose == Purpose::mapped) {
    const uint64_t metadata = uint64_t{s.meta.dirty_bytes()} * kMetadataCopies;
    if (metadata >= placement->name_room()) return false;
    // A byte on every disk takes the room of k bytes of a file.
    needed += with_overhead(s.reserved_bytes) + metadata * placement->scheme()->code->k();
  }
  return needed <= placement->capacity(purpose);
}

// Each lane may leave a short stripe at a commit.
Lane lane_for(StoreState& s, Purpose purpose, Origin origin = {}, size_t bytes = 0) {
  if (s.placements.current()->is_tight()) return kSharedLane;
  return purpose == Purpose::maintenance
             ? kMaintenanceLane
             : s.lanes.choose(origin, bytes, s.members.options().time->now());
}

// Frees what a commit, compaction and then shrinking the metadata can, until `enough` holds. Throws
// ENOSPC otherwise.
void make_space(StoreState& s, bool reclaim, const std::function<bool()>& enough) {
  s.placements.measure();
  if (enough()) return;
  if (reclaim) const MutexLock wait_for_deletes(s.freeing);
  s.committer.commit(Committer::Sealing::if_large);
  std::function<bool()> compact;
  if (const MutexLock lock(s.mutex); reclaim) compact = s.reclaimer;
  for (bool may_shrink = reclaim; !enough();) {
    if (s.committer.hurry_unlinking()) continue;
    // The collector may have freed the rest meanwhile.
    s.placements.measure();
    if (enough()) return;
    if (!compact || !compact()) {
      if (std::exchange(may_shrink, false) &&
          (s.placements.current()->metadata_is_bulky() ||
           s.meta.footprint().checkpoint_bytes < kSlightMetadataBytes)) {
        s.meta.shrink();
      }
      s.placements.measure();
      if (!enough()) fail(ENOSPC, "the pool is full");
    }
    s.committer.commit(Committer::Sealing::if_large);
  }
}

// What can be written into that much room, however it is written. The last bytes may lie in tail
// records, or in a short stripe.
uint64_t dependable(const Placement& placement, uint64_t room) {
  const Scheme& scheme = *placement.scheme();
  const uint64_t last = placement.tail_limit() * scheme.code->k() + scheme.padded(1);
  return room - std::min(room, room / (kOverheadShare + 1) + last);
}

}  // namespace

struct Pinned {
  std::shared_ptr<const Chunks> memory;
  uint32_t length = 0;
  std::optional<StripeLayout> layout;
  std::shared_ptr<const void> hold;
};

void StripeLog::Room::give_up() {
  if (std::exchange(held_, false)) state_.committer.leave_at_once();
}

StripeLog::Room::~Room() {
  if (!held_) return;
  state_.committer.leave();
  if (purpose_ != Purpose::maintenance) state_.committer.note_change();
}

StripeLog::Room StripeLog::make_room(size_t bytes, Purpose purpose, Origin origin) {
  StoreState& s = state_;
  require(bytes <= kMaxAppendBytes);
  s.expect_writing();
  s.committer.relieve();
  const auto enough = [&] { return fits(s, bytes, purpose); };
  const Lane lane = lane_for(s, purpose, origin, bytes);
  // Only the answer behind the gate counts, since other writers want the same room.
  while (!s.committer.enter(lane, bytes, enough)) {
    make_space(s, purpose != Purpose::maintenance, enough);
  }
  return {s, purpose, lane};
}

std::vector<Location> StripeLog::append(const Room& room, Txn& txn, Bytes data) {
  require(room.held_);
  state_.appended(room.purpose_) += data.size();
  if (room.purpose_ != Purpose::maintenance) state_.meta.count_written(txn, data.size());
  const auto placement = state_.placements.current();
  return state_.unsealed.append(txn, room.lane_, data, placement->scheme(),
                                placement->stripe_capacity());
}

uint64_t StripeLog::appended(Purpose purpose) const { return state_.appended(purpose); }

void StripeLog::retain(Txn& txn, const Location& location) {
  state_.ledger.change_live(txn, location, 1, state_.unsealed.find(location.stripe) != nullptr);
}

void StripeLog::release(Txn& txn, const Location& location) {
  state_.ledger.change_live(txn, location, -1, false);
  ++state_.releases;
}

void StripeLog::note_move(const Txn& txn, StripeId id) { state_.janitor.note_move(txn, id); }

uint64_t StripeLog::releases() const { return state_.releases; }

void StripeLog::reserve(Txn& txn, int64_t bytes) {
  state_.reserved_bytes += bytes;
  txn.on_rollback([this, bytes] { state_.reserved_bytes -= bytes; });
}

uint64_t StripeLog::reserved() const { return state_.reserved_bytes; }

void StripeLog::admit(bool grows) {
  StoreState& s = state_;
  s.expect_writing();
  try {
    s.committer.relieve();
    if (!grows && s.meta.dirty_bytes() > kTightCommitBytes &&
        uint64_t{s.meta.dirty_bytes()} * kMetadataCopies > s.placements.current()->name_room()) {
      sync();
    }
  } catch (const Error&) {
    if (grows) throw;  // Deleting may be just what lets the commit succeed.
  }
  const auto enough = [&] { return fits(s, 1, Purpose::mapped); };
  if (grows && !enough()) make_space(s, true, enough);
  s.committer.note_change();
}

void StripeLog::pace_bulk_changes() {
  if (!state_.options.background || state_.meta.dirty_bytes() < kBulkCommitBytes) return;
  try {
    sync();
  } catch (const Error&) {
    return;  // Deleting may be just what lets a commit succeed.
  }
}

SharedMutex& StripeLog::freeing() { return state_.freeing; }

void StripeLog::admit_slight_growth() {
  admit(false);
  const auto enough = [&] {
    const auto placement = state_.placements.current();
    return placement->has_slack() || !placement->metadata_is_bulky();
  };
  if (!enough()) make_space(state_, true, enough);
}

Pin StripeLog::pin(const View& view, StripeId id) {
  StoreState& s = state_;
  auto pinned = std::make_shared<Pinned>();
  if (const auto unsealed = s.unsealed.find(id)) {
    pinned->memory = unsealed->data;
    pinned->length = unsealed->length;
    return pinned;
  }
  pinned->layout = s.ledger.find(view, id);
  if (!pinned->layout) fail(EIO, "stripe {} does not exist", raw(id));
  pinned->length = pinned->layout->stripe.length;
  pinned->hold = s.janitor.hold(view, id);
  return pinned;
}

void StripeLog::read(const Pin& pin, uint32_t offset, MutableBytes into, Access access) {
  if (offset + into.size() > pin->length) fail(EIO, "an extent points beyond its stripe");
  if (pin->layout) return state_.reader.read(*pin->layout, offset, into, access);
  pin->memory->read(offset, into);
}

void StripeLog::prefetch(const Pin& pin, uint32_t offset, uint32_t length, Access access) {
  prefetch({{pin, offset, length}}, access);
}

void StripeLog::prefetch_around(const Pin& pin, uint32_t read, uint32_t offset, uint32_t length) {
  uint64_t end = uint64_t{offset} + length;
  if (pin->layout && read < pin->length && state_.members.has_ssds()) {
    const Span shard = pin->layout->run_at(read);
    offset = std::max(offset, shard.offset);
    end = std::min<uint64_t>(end, shard.end());
  }
  if (offset < end) prefetch(pin, offset, static_cast<uint32_t>(end - offset));
}

void StripeLog::prefetch(const std::vector<Range>& ranges, Access access) {
  std::vector<Reader::Range> sealed;
  for (const auto& [pin, offset, length] : ranges) {
    if (pin->layout) sealed.push_back({&*pin->layout, offset, length});
  }
  state_.reader.prefetch(sealed, access);
}

// A file's bytes fill one shard after another, so only a whole stripe keeps k disks busy. The
// second covers the wait for the slowest of them.
uint64_t StripeLog::read_ahead_bytes(size_t readers) const {
  const uint64_t all = state_.budget.allowance(Budget::Use::reading) / 10 * 7;
  // Several readers keep the disks busy together, with two shards each.
  const auto placement = state_.placements.current();
  const uint64_t two_stripes = 2 * uint64_t{placement->stripe_capacity()};
  const uint64_t useful = two_stripes / std::min<size_t>(readers, placement->scheme()->code->k());
  // A few fast disks give all that a reader can take, and fresh memory has its price.
  const uint64_t shard = placement->stripe_capacity() / placement->scheme()->code->k();
  const uint64_t enough = shard * kAmpleBytesPerSecond / state_.io.streaming_rate();
  return std::min(std::max(std::min(useful, enough), 32 * kMiB), all / readers);
}

void StripeLog::commit() {
  sync();
  state_.committer.catch_up();
}

void StripeLog::sync() {
  if (state_.writing) state_.committer.commit(Committer::Sealing::if_large);
}

void StripeLog::free_dead_shards() { state_.committer.catch_up(); }

void StripeLog::flush() {
  if (state_.writing) state_.committer.commit(Committer::Sealing::always);
  state_.committer.catch_up();
}

Space StripeLog::space() {
  StoreState& s = state_;
  const auto placement = s.placements.current();
  const uint64_t capacity = placement->capacity(Purpose::user);
  const View view(s.meta);
  auto [live, dead] = s.ledger.totals(view);
  uint64_t pending = 0;
  for (const auto& stripe : s.unsealed.all()) {
    const uint64_t retained =
        std::min<uint64_t>(Ledger::live_bytes(view, stripe->id), stripe->length);
    pending += stripe->length;
    live += retained;
    dead += stripe->length - retained;
  }
  const uint64_t freed = s.members.has_ssds() ? s.janitor.dead_bytes() : 0;
  const uint64_t room = capacity + dead + freed;
  const uint64_t free = dependable(*placement, room - std::min(pending, room));
  // At worst, the dead bytes are spread so thinly that compaction leaves them.
  const uint64_t withheld = s.reserved_bytes + std::min(dead, live / (kLeastDeadShare - 1));
  return {.total_bytes = live + free,
          .free_bytes = free - std::min(free, withheld),
          .ready_bytes = capacity - std::min(pending, capacity),
          .live_bytes = live,
          .dead_bytes = dead,
          .freed_bytes = freed};
}

void StripeLog::set_reclaimer(std::function<bool()> reclaim) {
  const MutexLock lock(state_.mutex);
  state_.reclaimer = std::move(reclaim);
}

void StripeLog::set_code(const Code& code, bool new_id) {
  StoreState& s = state_;
  s.expect_writing();
  {
    Txn txn(s.meta);
    StoreRecord changed = s.record;
    const std::optional<CodeId> known = new_id ? std::nullopt : s.codes.find(code);
    changed.code = known ? *known : s.codes.add(txn, code);
    s.set_record(txn, changed);
    for (const auto& stripe : s.unsealed.open()) s.unsealed.close(txn, *stripe);
    s.placements.set_scheme(s.codes.scheme(changed.code), changed.shard_bytes);
  }
  commit();
}

void StripeLog::renew_shard_size() {
  constexpr uint64_t kFirstDefaultBytes = 16 * kMiB;
  StoreState& s = state_;
  s.expect_writing();
  {
    Txn txn(s.meta);
    StoreRecord changed = s.record;
    if (changed.shard_bytes == kFirstDefaultBytes) changed.shard_bytes = Store::kDefaultShardBytes;
    s.set_record(txn, changed);
    s.placements.set_scheme(s.codes.scheme(changed.code), changed.shard_bytes);
  }
  commit();
}

uint64_t StripeLog::stripe_capacity() const {
  return state_.placements.current()->stripe_capacity();
}

uint64_t StripeLog::open_room() const {
  const uint64_t room = state_.unsealed.load(lane_for(state_, Purpose::maintenance)).lane_room;
  return room > 0 ? room : stripe_capacity();
}

uint64_t StripeLog::open_room(const Room& room) const {
  const uint64_t left = state_.unsealed.load(room.lane_).lane_room;
  return left > 0 ? left : stripe_capacity();
}

std::map<DiskId, uint64_t> StripeLog::disk_room(Purpose purpose) {
  return state_.placements.current()->room(purpose);
}

}  // namespace mendfs
