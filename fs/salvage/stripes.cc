// A shard's header says all that its stripe's record did, except whose the bytes are.

#include <algorithm>
#include <bit>
#include <set>

#include "codec/advice/defaults.h"
#include "fs/log/core.h"
#include "fs/log/inventory.h"
#include "fs/log/kept_stripes.h"
#include "fs/log/store.h"
#include "fs/meta/disk_tasks.h"
#include "fs/salvage/lost_code.h"
#include "fs/salvage/mending.h"
#include "fs/tree/history/catalog.h"
#include "fs/tree/rules.h"

namespace mendfs {
namespace {

class StripeMender {
 public:
  StripeMender(Txn& txn, Mending& mending)
      : txn_(txn),
        mending_(mending),
        found_(take_inventory()),
        record_(mend_record()),
        codes_(txn) {}

  void run() {
    const StripeId known_end{record_.next_id};
    skip_used_ids();
    rehouse_tails();
    for (const auto& [id, places] : found_) {
      const std::string key = key_of(Table::stripe, id);
      const std::optional<std::string> value = pin_record(txn_, mending_, key);
      if (value && mending_.is_certain(key)) {
        follow_moves(decode_stripe(id, *value));
      } else if (id >= known_end || rehoused_.contains(id) || !mending_.is_certain(key)) {
        restore_record(id, value);
      }
    }
    for_each_record(txn_, Table::stripe, [&](const Record& record) {
      account_for(decode_stripe(StripeId{id_in_key(record.key)}, record.value));
    });
    for (const MemberStatus& disk : mending_.members.list()) {
      if (is_accounted_for(disk)) continue;
      keep_stripes(txn_, disk.member.id, {}, StripeId{record_.next_id + kIdsSkippedAfterCrash});
    }
    record_.clean = false;
    record_.save(txn_);
  }

 private:
  struct Place {
    int shard = 0;
    DiskId disk{};
  };

  using Inventory = std::map<StripeId, std::vector<Place>>;

  // Codes and their ids never change, so any copy of them is right.
  StoreRecord mend_record() {
    CodeId last{};
    for (uint32_t id = 1; pin_record(txn_, mending_, key_in(Table::code).u32(id).take()); ++id) {
      last = CodeId{id};
    }
    if (last == CodeId{}) last = find_codes_again();
    if (pin_record(txn_, mending_, key_in(Table::store_state).take()))
      return StoreRecord::load(txn_);
    return {.code = last, .shard_bytes = Store::kDefaultShardBytes};
  }

  // Returns the last. A pool in mid-conversion has its two codes at the two ends of the log.
  CodeId find_codes_again() {
    constexpr size_t kStripesTried = 8;
    std::map<CodeId, std::shared_ptr<const Code>> codes;
    const int parity = static_cast<int>(mending_.members.replica_set().wanted) - 1;
    if (found_.empty() && std::ranges::all_of(mending_.members.list(),
                                              [&](auto& disk) { return is_accounted_for(disk); })) {
      const auto disks = static_cast<int>(shard_disks(mending_.members).size());
      codes[CodeId{1}] = Code::from_spec(default_spec(disks, parity));
    }
    size_t index = 0;
    for (const auto& [id, places] : found_) {
      if (++index > kStripesTried && index + kStripesTried <= found_.size()) continue;
      const auto shard = examine(id, places.front());
      if (!shard || shard->header.shards > kMaxShards || codes.contains(shard->header.code))
        continue;
      Disks disks(shard->header.shards);
      for (const Place place : places) {
        if (place.shard < std::ssize(disks)) disks[place.shard] = mending_.members.disk(place.disk);
      }
      if (auto code = recognise_code(mending_.members, shard->header, disks, parity))
        codes[shard->header.code] = code;
    }
    if (codes.empty()) fail(EIO, "no copy of the metadata says which code the pool has");
    for (const auto& [id, code] : codes) {
      txn_.put(key_in(Table::code).u32(raw(id)).take(), code->serialize());
    }
    return codes.rbegin()->first;
  }

  [[nodiscard]] bool is_accounted_for(const MemberStatus& disk) const {
    return disk.member.ssd || listed_.contains(disk.member.id);
  }

  Inventory take_inventory() {
    Inventory found;
    for (const auto& disk : online_disks(mending_.members)) {
      try {
        for (const ShardName name : list_shards(*disk)) {
          found[name.stripe].push_back({name.shard, disk->id()});
        }
        listed_.insert(disk->id());
      } catch (const Error& error) {
        rethrow_shortage(error);
      }
    }
    return found;
  }

  [[nodiscard]] std::optional<FoundShard> examine(StripeId id, Place place) const {
    const auto disk = mending_.members.disk(place.disk);
    if (!disk) return std::nullopt;
    return examine_shard(*disk, mending_.members, {id, place.shard});
  }

  // A new stripe must take neither the name of a shard nor the place where an extent points.
  void skip_used_ids() {
    record_.next_id = raw(record_.horizon());
    const auto pass = [&](uint64_t id) { record_.next_id = std::max(record_.next_id, id + 1); };
    for (auto last = found_.rbegin(); last != found_.rend(); ++last) {
      const auto genuine = [&](Place place) { return examine(last->first, place).has_value(); };
      if (std::ranges::none_of(last->second, genuine)) continue;
      pass(raw(last->first));
      break;
    }
    if (!mending_.in_gap(key_in(Table::store_state).take())) return;
    for (const Table table : {Table::stripe, Table::tail, Table::reverse}) {
      for_each_record(txn_, table, [&](const Record& record) { pass(id_in_key(record.key)); });
    }
  }

  std::vector<Extent> extents_in(StripeId id) {
    std::vector<Extent> extents;
    for_each_record(txn_, key_of(Table::reverse, id), [&](const Record& record) {
      extents.push_back(decode_reverse(record.key, record.value));
    });
    return extents;
  }

  // An unsealed stripe gets a new id if some of its records may be lost, or if it was sealed later.
  // Else new bytes would appear where extents await the lost ones, or sealing would overwrite
  // shards that hold more.
  void rehouse_tails() {
    std::map<StripeId, std::vector<Record>> tails;
    for_each_record(txn_, Table::tail, [&](const Record& record) {
      const StripeId id{id_in_key(record.key)};
      if (!found_.contains(id) && !mending_.touches_gap(key_of(Table::tail, id))) return;
      txn_.erase(record.key);
      const std::string sealed = key_of(Table::stripe, id);
      if (!mending_.is_certain(sealed) || !pin_record(txn_, mending_, sealed))
        tails[id].push_back(record);
    });
    for (const auto& [id, records] : tails) {
      rehoused_[id];
      txn_.erase(key_of(Table::usage, id));
      const auto offset_of = [](const Record& record) {
        return Decoder(std::string_view(record.key).substr(9), "tail record").u32();
      };
      for (auto next = records.begin(); next != records.end();) {
        Location run{id, offset_of(*next), 0};
        const StripeId home{record_.next_id++};
        for (; next != records.end() && offset_of(*next) == run.offset + run.length; ++next) {
          txn_.put(tail_key(home, run.length), next->value);
          run.length += next->value.size();
        }
        repoint(run, home);
        rehoused_[id].push_back(run);
      }
    }
  }

  void repoint(const Location& run, StripeId home) {
    const uint64_t run_end = uint64_t{run.offset} + run.length;
    uint64_t live = 0;
    for (const Extent& extent : extents_in(run.stripe)) {
      const uint64_t from = std::max(extent.location.offset, run.offset);
      const uint64_t to = std::min(extent.stripe_end(), run_end);
      // A part of a compressed run is of no use.
      if (from >= to || (extent.is_compressed() && to - from < extent.location.length)) continue;
      const uint64_t start = extent.start + (from - extent.location.offset);
      Extent moved = extent.is_compressed() ? extent : extent.clip(start, start + (to - from));
      moved.location = {home, moved.location.offset - run.offset, moved.location.length};
      erase_extent(txn_, extent);
      if (extent.start < moved.start) save_extent(txn_, extent.clip(0, moved.start));
      if (moved.end() < extent.end()) save_extent(txn_, extent.clip(moved.end(), kMaxFileBytes));
      save_extent(txn_, moved);
      live += moved.charged().length;
    }
    Ledger::set_usage(txn_, home, live, 0);
  }

  // A shard that is not where its record says may have been moved or rebuilt since.
  void follow_moves(Stripe stripe) {
    const std::vector<Place>& places = found_.at(stripe.id);
    bool changed = false;
    for (const Place place : places) {
      if (place.shard >= std::ssize(stripe.disks)) continue;
      DiskId& recorded = stripe.disks[place.shard];
      const auto there = [&](Place other) {
        return other.shard == place.shard && other.disk == recorded;
      };
      if (std::ranges::any_of(places, there) || std::ranges::count(stripe.disks, place.disk) > 0) {
        continue;
      }
      const auto shard = examine(stripe.id, place);
      if (!shard || shard->digest != stripe.digests[place.shard]) continue;
      recorded = place.disk;
      stripe.missing &= ~shard_bit(place.shard);
      changed = true;
    }
    if (changed) txn_.put(key_of(Table::stripe, stripe.id), encode_stripe(stripe));
  }

  // The attempt to seal it that has left the most shards. A digest of zero is not known.
  [[nodiscard]] std::optional<Stripe> read_record(StripeId id) const {
    std::map<uint64_t, Stripe> attempts;
    for (const Place place : found_.at(id)) {
      const auto shard = examine(id, place);
      if (!shard || shard->header.shards > kMaxShards || place.shard >= shard->header.shards)
        continue;
      const ShardHeader& header = shard->header;
      Stripe first{id,
                   header.code,
                   header.length,
                   header.cell_bytes,
                   header.piece_bytes,
                   header.salt,
                   std::vector<uint64_t>(header.shards),
                   std::vector<DiskId>(header.shards)};
      for (int number = 0; number < header.shards; ++number) first.missing |= shard_bit(number);
      Stripe& stripe = attempts.emplace(header.salt, std::move(first)).first->second;
      if ((stripe.missing & shard_bit(place.shard)) == 0 ||
          std::ranges::count(stripe.disks, place.disk) > 0) {
        continue;
      }
      stripe.disks[place.shard] = place.disk;
      stripe.digests[place.shard] = shard->digest;
      stripe.missing &= ~shard_bit(place.shard);
    }
    const auto best = std::ranges::min_element(
        attempts, {}, [](const auto& attempt) { return std::popcount(attempt.second.missing); });
    if (best == attempts.end()) return std::nullopt;
    try {
      const Stripe checked = decode_stripe(id, encode_stripe(best->second));
      return StripeLayout(checked, codes_.scheme(checked.code)).stripe;
    } catch (const Error&) {
      return std::nullopt;
    }
  }

  void restore_record(StripeId id, const std::optional<std::string>& older) {
    if (older) return follow_moves(decode_stripe(id, *older));
    const std::optional<Stripe> stripe = read_record(id);
    const bool whole =
        stripe && std::popcount(stripe->missing) <= codes_.scheme(stripe->code)->code->tolerates();
    if (whole || (stripe && !extents_in(id).empty())) {
      txn_.put(key_of(Table::stripe, id), encode_stripe(*stripe));
      restored_.insert(id);
      if (!mending_.members.keys()) return;
      // Only the record told these shards from those of a copy of the pool, under the same key.
      for (const Extent& extent : extents_in(id)) {
        mending_.covered.emplace(extent.id, "nothing is left to prove that its bytes are its own");
      }
      return;
    }
    for (const Place place : found_.at(id))
      keep_stripes(txn_, place.disk, id, StripeId{raw(id) + 1});
  }

  // Counts the live bytes again, after giving a name to those whose extents may be lost.
  void account_for(const Stripe& stripe) {
    const std::string usage = key_of(Table::usage, stripe.id);
    const bool restored = restored_.contains(stripe.id);
    const bool index_lost = mending_.touches_gap(key_of(Table::reverse, stripe.id));
    if (!restored && !index_lost && !mending_.in_gap(usage) &&
        mending_.is_certain(key_of(Table::stripe, stripe.id))) {
      return;
    }
    std::vector<Location> claimed = rehoused_[stripe.id];
    uint64_t live = 0;
    for (const Extent& extent : extents_in(stripe.id)) {
      claimed.push_back(extent.location);
      live += extent.charged().length;
    }
    const bool counted = mending_.is_certain(usage) && pin_record(txn_, mending_, usage);
    const bool extents_lost =
        index_lost &&
        (mending_.touches_gap(key_in(Table::extent).take()) ||
         (has_history(txn_) && mending_.touches_gap(key_in(Table::dead_extent).take())));
    const bool orphaned = counted ? live < Ledger::live_bytes(txn_, stripe.id)
                                  : extents_lost || (restored && live == 0);
    if (orphaned && found_.contains(stripe.id)) live += adopt_bytes(stripe, std::move(claimed));
    Ledger::set_usage(txn_, stripe.id, live, live > 0 ? stripe.length : 0);
    if (live == 0) txn_.erase(key_of(Table::stripe, stripe.id));
  }

  // Makes a file of the bytes that nothing claims, one run after another. Returns their number.
  uint64_t adopt_bytes(const Stripe& stripe, std::vector<Location> claimed) {
    std::ranges::sort(claimed, {}, &Location::offset);
    claimed.push_back({stripe.id, stripe.length, 0});
    std::vector<Location> runs;
    uint32_t offset = 0;
    for (const Location& next : claimed) {
      const uint32_t end = std::min(next.offset, stripe.length);
      if (offset < end) runs.push_back({stripe.id, offset, end - offset});
      offset = std::max(offset, next.offset + next.length);
    }
    if (runs.empty()) return 0;
    const Timestamp now{mending_.members.options().time->unix_seconds()};
    Inode file = new_inode(txn_, {.mode = S_IFREG | 0600, .uid = mending_.members.owner()}, now);
    for (const Location& run : runs) {
      save_extent(txn_, {file.id, file.size, run, load_line(txn_, kOwnLine).newest});
      file.stored_bytes = file.size += run.length;
    }
    put_in_lost_and_found(txn_, file, fmt::format("stripe-{:016x}", raw(stripe.id)));
    mending_.covered[file.id] = "these bytes belong to no file that is known";
    return file.size;
  }

  Txn& txn_;
  Mending& mending_;
  std::set<DiskId> listed_;
  const Inventory found_;
  StoreRecord record_;
  CodeBook codes_;
  std::map<StripeId, std::vector<Location>> rehoused_;  // The runs that have a new home.
  std::set<StripeId> restored_;
};

}  // namespace

void mend_stripes(Txn& txn, Mending& mending) { StripeMender(txn, mending).run(); }

}  // namespace mendfs
