// Moves a stripe's live bytes in steps, from its start. Each step reads without the lock, and then
// repoints whatever extents hold those bytes by that time. A stripe's bytes never change, and an
// extent can gain only bytes that another holds, so no write or copy in between is lost.

#include <algorithm>
#include <map>

#include "fs/tree/extents.h"
#include "fs/tree/live_batch.h"
#include "fs/tree/maintenance.h"
#include "fs/tree/walk.h"

namespace mendfs {
namespace {

// Bytes that more extents than this share are copied once for each so many.
constexpr size_t kMostRepointed = 8 * kStepRecords;

// A disk passes over a smaller gap faster than it seeks.
constexpr uint32_t kPrefetchedGap = 256 * kKiB;
constexpr size_t kMostPrefetchedRecords = 32 * kStepRecords;
// A prefetch drops what finds no memory, so it is repeated as the reading goes on.
constexpr uint64_t kPrefetchInterval = 8 * kMiB;

uint32_t end_of(const Location& location) { return location.offset + location.length; }

// The live bytes between two offsets, with the small gaps between them. Returns the records read.
size_t add_live_runs(Store& store, StripeId stripe, uint32_t from, uint32_t to, size_t most_records,
                     std::vector<Location>& runs) {
  size_t records = 0;
  bool beyond = false;
  const auto add = [&](const View&, std::string_view key, std::string_view value) {
    const Location live = decode_reverse(key, value).location;
    ++records;
    beyond = live.offset >= to;
    if (beyond || live.offset < from) return;
    if (runs.empty() || runs.back().stripe != stripe ||
        live.offset > uint64_t{end_of(runs.back())} + kPrefetchedGap) {
      runs.push_back({stripe, live.offset, 0});
    }
    runs.back().length = std::clamp(end_of(live), end_of(runs.back()), to) - runs.back().offset;
  };
  try {
    walk(store.meta(), key_of(Table::reverse, stripe), add,
         [&](uint64_t) { return !beyond && records < most_records; });
  } catch (const Error& error) {
    if (error.code() != EIO) throw;  // The read that reaches the damage reports it.
  }
  return records;
}

void prefetch_from(Store& store, std::vector<Location>& runs, uint32_t offset) {
  std::erase_if(runs, [&](const Location& run) { return end_of(run) <= offset; });
  if (!runs.empty() && runs.front().offset < offset) {
    runs.front() = {runs.front().stripe, offset, end_of(runs.front()) - offset};
  }
  prefetch_for_maintenance(store, runs);
}

void expect_indexed(const View& view, const Extent& extent) {
  if (!is_stored(view, extent)) {
    fail(EIO, "the index of stripe {} is wrong: run mendfs fsck --repair",
         raw(extent.location.stripe));
  }
}

// Returns the offset below which the stripe is now dead.
uint32_t run_batch(Store& store, StripeId stripe, const LiveBatch& batch, const Packer& packed,
                   std::set<StripeId>* targets) {
  const StripeLog::Room room =
      store.log().make_room(packed.stored_bytes() + packed.most_padding(), Purpose::maintenance);
  Txn txn(store.meta());
  std::vector<Extent> copies = packed.append(room, txn, Packer::Misfit::pad);
  std::ranges::sort(copies, {}, &Extent::start);
  if (targets != nullptr) {
    for (const Extent& copy : copies) targets->insert(copy.location.stripe);
  }
  std::vector<Extent> holders;
  txn.scan(key_of(Table::reverse, stripe), reverse_key(stripe, batch.start()),
           [&](std::string_view key, std::string_view value) {
             const Extent extent = decode_reverse(key, value);
             if (extent.location.offset >= batch.end()) return false;
             holders.push_back(extent);
             return holders.size() < kMostRepointed;
           });
  for (const Extent& holder : holders) {
    expect_indexed(txn, holder);
    repoint_extent(store, txn, holder, holder.start, LiveBatch::address_of(holder), copies);
  }
  return holders.size() < kMostRepointed ? batch.end() : batch.start();
}

// Splits the plain extents that reach across that offset, so that their second parts can move
// alone.
void split_at(Store& store, StripeId stripe, uint32_t offset) {
  store.log().admit(false);
  Txn txn(store.meta());
  std::vector<Extent> crossing;
  txn.scan(key_of(Table::reverse, stripe), {}, [&](std::string_view key, std::string_view value) {
    const Extent extent = decode_reverse(key, value);
    if (extent.location.offset >= offset) return false;
    if (extent.stripe_end() > offset && !extent.is_compressed()) crossing.push_back(extent);
    return true;
  });
  for (const Extent& extent : crossing) {
    expect_indexed(txn, extent);
    const uint64_t middle = extent.start + (offset - extent.location.offset);
    erase_extent(txn, extent);
    save_extent(txn, extent.clip(0, middle));
    save_extent(txn, extent.clip(middle, kMaxFileBytes));
  }
}

// Moves the extents that start at `from` or later, as far as `to`.
uint64_t relocate_range(Store& store, StripeId stripe, uint32_t from, uint32_t to,
                        const KeepGoing& keep_going, std::set<StripeId>* targets = nullptr,
                        bool converting = false) {
  // An open stripe would be fed its own bytes.
  if (!store.table().stripe(View(store.meta()), stripe)) return 0;
  std::vector<Location> coming;
  add_live_runs(store, stripe, from, to, SIZE_MAX, coming);
  uint64_t appended = 0;
  for (uint64_t next_prefetch = 0;;) {
    if (from >= next_prefetch) {
      prefetch_from(store, coming, from);
      next_prefetch = from + kPrefetchInterval;
    }
    LiveBatch batch(store, stripe, from, to, converting);
    if (batch.empty()) return appended;
    const Packer packed = batch.pack();
    from = run_batch(store, stripe, batch, packed, targets);
    appended += packed.stored_bytes();
    if (keep_going && !keep_going(packed.stored_bytes())) return appended;
  }
}

}  // namespace

// It leaves as much to a user.
uint64_t maintenance_read_ahead(Store& store) { return store.log().read_ahead_bytes(2); }

void prefetch_for_maintenance(Store& store, std::span<const Location> locations) {
  uint64_t room = maintenance_read_ahead(store);
  std::map<StripeId, Pin> pins;
  std::vector<StripeLog::Range> ranges;
  for (const Location& location : locations) {
    if (room == 0) break;
    const auto [pin, added] = pins.try_emplace(location.stripe);
    try {
      if (added) pin->second = store.log().pin(View(store.meta()), location.stripe);
    } catch (const Error&) {
      // It has died, or the read that reaches it says what is wrong.
    }
    if (!pin->second) continue;
    const auto length = static_cast<uint32_t>(std::min<uint64_t>(location.length, room));
    ranges.push_back({pin->second, location.offset, length});
    room -= length;
  }
  store.log().prefetch(ranges, Access::background);
}

void prefetch_live(Store& store, const std::vector<StripeId>& stripes) {
  const uint64_t ahead = maintenance_read_ahead(store);
  std::vector<Location> runs;
  size_t records = 0;
  uint64_t bytes = 0;
  for (const StripeId stripe : stripes) {
    if (bytes >= ahead || records >= kMostPrefetchedRecords) break;
    const size_t known = runs.size();
    records += add_live_runs(store, stripe, 0, UINT32_MAX, kMostPrefetchedRecords - records, runs);
    for (const Location& run : std::span(runs).subspan(known)) bytes += run.length;
  }
  prefetch_for_maintenance(store, runs);
}

std::pair<InodeId, uint64_t> main_holder(Store& store, StripeId stripe) {
  constexpr size_t kSampledRecords = 64;
  struct Share {
    uint64_t bytes = 0;
    uint64_t start = UINT64_MAX;
  };
  std::map<InodeId, Share> shares;
  const std::string prefix = key_of(Table::reverse, stripe);
  try {
    for (const Record& record : read_records(View(store.meta()), prefix, prefix, kSampledRecords)) {
      const Extent extent = decode_reverse(record.key, record.value);
      Share& share = shares[extent.id];
      share = {share.bytes + extent.stored_share(), std::min(share.start, extent.start)};
    }
  } catch (const Error& error) {
    if (error.code() != EIO) throw;
  }
  if (shares.empty()) return {};
  const auto most =
      std::ranges::max_element(shares, {}, [](const auto& entry) { return entry.second.bytes; });
  return {most->first, most->second.start};
}

uint64_t relocate(Store& store, StripeId stripe, const KeepGoing& keep_going,
                  std::set<StripeId>* targets, bool converting) {
  return relocate_range(store, stripe, 0, UINT32_MAX, keep_going, targets, converting);
}

uint64_t relocate_around(Store& store, StripeId stripe, const std::vector<Location>& lost) {
  uint64_t appended = 0;
  uint32_t from = 0;
  for (size_t next = 0; next <= lost.size(); ++next) {
    const uint32_t to = next < lost.size() ? lost[next].offset : UINT32_MAX;
    if (from < to) {
      split_at(store, stripe, from);
      appended += relocate_range(store, stripe, from, to, {});
    }
    if (next < lost.size()) from = std::max(from, end_of(lost[next]));
  }
  return appended;
}

uint64_t distinct_live_bytes(Store& store, StripeId stripe) {
  uint64_t bytes = 0;
  uint64_t covered = 0;
  uint64_t rest_of_run = 0;  // What the last run's holders so far leave of it.
  walk(store.meta(), key_of(Table::reverse, stripe),
       [&](const View&, std::string_view key, std::string_view value) {
         const Extent extent = decode_reverse(key, value);
         const uint64_t start = std::max<uint64_t>(covered, extent.location.offset);
         covered = std::max(covered, extent.stripe_end());
         if (covered > start) rest_of_run = covered - start;
         const uint64_t more = std::min(rest_of_run, extent.size());
         bytes += more;
         rest_of_run -= more;
       });
  return bytes;
}

}  // namespace mendfs
