#include "fs/log/ledger.h"

#include <algorithm>

#include "fs/meta/keys.h"

namespace mendfs {
namespace {

// The byte after Table::census.
enum class Sum : uint8_t { stripes = 'g', disk_bytes = 'd', live_bytes = 'l', dead_bytes = 'x' };

Encoder sum_key(Sum sum) { return std::move(key_in(Table::census).u8(static_cast<uint8_t>(sum))); }
std::string stripe_key(StripeId id) { return key_in(Table::stripe).u64(raw(id)).take(); }
std::string usage_key(StripeId id) { return key_in(Table::usage).u64(raw(id)).take(); }
StripeId id_in(std::string_view key) {
  return StripeId{Decoder(key.substr(1), "stripe key").u64()};
}

struct Usage {
  uint64_t live = 0;
  uint64_t length = 0;  // Zero until the stripe is sealed. Here to spare a write the second lookup.
};

Usage get_usage(const View& view, StripeId id) {
  const auto value = view.get(usage_key(id));
  if (!value) return {};
  Decoder in(*value, "stripe usage");
  return {in.varint(INT64_MAX), in.varint(UINT32_MAX)};
}

std::string encode_usage(Usage usage) {
  return Encoder().varint(usage.live).varint(usage.length).take();
}

void put_usage(Txn& txn, StripeId id, Usage usage) {
  if (usage.live == 0 && usage.length == 0) return txn.erase(usage_key(id));
  txn.put(usage_key(id), encode_usage(usage));
}

void tally(Ledger::Sums& sums, Usage usage, int64_t sign) {
  const uint64_t live = std::min(usage.live, usage.length);
  sums[sum_key(Sum::live_bytes).take()] += sign * static_cast<int64_t>(live);
  sums[sum_key(Sum::dead_bytes).take()] += sign * static_cast<int64_t>(usage.length - live);
}

// Stripes are counted by their code and the disks that hold good shards of them.
void tally(Ledger::Sums& sums, const StripeLayout& layout, int64_t sign) {
  const Stripe& stripe = layout.stripe;
  std::set<DiskId> good;
  for (int shard = 0; shard < layout.code().n(); ++shard) {
    const DiskId disk = stripe.disks[shard];
    if (disk == DiskId{}) continue;
    sums[sum_key(Sum::disk_bytes).u32(raw(disk)).take()] +=
        sign * static_cast<int64_t>(layout.file_bytes());
    if ((stripe.missing & shard_bit(shard)) == 0) good.insert(disk);
  }
  Encoder group = sum_key(Sum::stripes);
  group.varint(raw(stripe.code));
  for (const DiskId disk : good) group.varint(raw(disk));
  sums[group.take()] += sign;
}

void add_news(StripeNews& news, std::set<StripeId> StripeNews::*kind, StripeId id) {
  constexpr size_t kMostNews = size_t{1} << 16;
  if ((news.*kind).size() < kMostNews) {
    (news.*kind).insert(id);
  } else {
    news.incomplete = true;
  }
}

void add_to(Ledger::Sums& sums, const std::string& key, int64_t change) {
  const int64_t sum = sums[key] += change;
  if (sum == 0) sums.erase(key);
}

}  // namespace

CodeBook::CodeBook(const View& view, bool encrypted) : encrypted_(encrypted) {
  view.scan(key_in(Table::code).take(), {}, [&](auto key, auto value) {
    const CodeId id{Decoder(key.substr(1), "code key").u32()};
    const MutexLock lock(mutex_);
    schemes_[id] = std::make_shared<Scheme>(id, Code::deserialize(value), encrypted_);
    return true;
  });
}

std::shared_ptr<const Scheme> CodeBook::scheme(CodeId id) const {
  const MutexLock lock(mutex_);
  const auto found = schemes_.find(id);
  if (found == schemes_.end()) fail(EIO, "the metadata lacks code {}", raw(id));
  return found->second;
}

std::optional<CodeId> CodeBook::find(const Code& code) const {
  const std::string stored = code.serialize();
  const MutexLock lock(mutex_);
  std::optional<CodeId> latest;
  for (const auto& [id, scheme] : schemes_) {
    if (scheme->code->serialize() == stored) latest = id;
  }
  return latest;
}

CodeId CodeBook::add(Txn& txn, const Code& code) {
  const std::string stored = code.serialize();
  const MutexLock lock(mutex_);
  const CodeId id{schemes_.empty() ? 1 : raw(schemes_.rbegin()->first) + 1};
  txn.put(key_in(Table::code).u32(raw(id)).take(), stored);
  schemes_[id] = std::make_shared<Scheme>(id, Code::deserialize(stored), encrypted_);
  txn.on_rollback([this, id] {
    const MutexLock relock(mutex_);
    schemes_.erase(id);
  });
  return id;
}

Ledger::Ledger(const View& view, const CodeBook& codes) : codes_(codes) {
  view.scan(key_in(Table::census).take(), {}, [&](auto key, auto value) {
    add_to(sums_, std::string(key), static_cast<int64_t>(Decoder(value, "stripe sum").varint()));
    return true;
  });
}

void Ledger::save(Txn& txn) {
  for (const std::string& key : unsaved_) {
    if (const auto found = sums_.find(key); found != sums_.end()) {
      txn.put(key, Encoder().varint(found->second).take());
    } else {
      txn.erase(key);
    }
  }
  txn.on_rollback([this, keys = std::exchange(unsaved_, {})]() mutable { unsaved_.merge(keys); });
}

void Ledger::apply(Txn& txn, Sums changes) {
  std::erase_if(changes, [](const auto& change) { return change.second == 0; });
  for (const auto& [key, change] : changes) {
    add_to(sums_, key, change);
    unsaved_.insert(key);
  }
  txn.on_rollback([this, applied = std::move(changes)] {
    for (const auto& [key, change] : applied) add_to(sums_, key, -change);
  });
}

StripeLayout Ledger::layout_of(StripeId id, std::string_view record) const {
  Stripe stripe = decode_stripe(id, record);
  auto scheme = codes_.scheme(stripe.code);
  return {std::move(stripe), std::move(scheme)};
}

std::optional<StripeLayout> Ledger::find(const View& view, StripeId id) const {
  const auto record = view.get(stripe_key(id));
  if (!record) return std::nullopt;
  return layout_of(id, *record);
}

std::vector<StripeUse> Ledger::list(const View& view, StripeId after, size_t limit) const {
  std::vector<StripeUse> found;
  view.scan(key_in(Table::stripe).take(), stripe_key(after), [&](auto key, auto value) {
    if (found.size() == limit) return false;
    const StripeId id = id_in(key);
    if (id != after) found.push_back({layout_of(id, value).stripe, live_bytes(view, id)});
    return true;
  });
  return found;
}

void Ledger::put(Txn& txn, const StripeLayout& layout) {
  const StripeId id = layout.stripe.id;
  Sums changes;
  if (const auto before = find(txn, id)) {
    tally(changes, *before, -1);
  } else {
    const Usage usage{live_bytes(txn, id), layout.stripe.length};
    put_usage(txn, id, usage);
    tally(changes, usage, 1);
    maybe_dead_.insert(id);
    add_news(news_, &StripeNews::sealed, id);
  }
  tally(changes, layout, 1);
  txn.put(stripe_key(id), encode_stripe(layout.stripe));
  apply(txn, std::move(changes));
}

void Ledger::backdate(const View& /*view*/, const StripeLayout& layout, uint64_t live, Sums& then,
                      Changes& records) {
  const Usage usage{live, layout.stripe.length};
  records[usage_key(layout.stripe.id)] = encode_usage(usage);
  records[stripe_key(layout.stripe.id)] = encode_stripe(layout.stripe);
  Sums changes;
  tally(changes, usage, 1);
  tally(changes, layout, 1);
  for (const auto& [key, change] : changes) {
    if (change == 0) continue;
    records[key] = Encoder().varint(then[key] += change).take();
    unsaved_.insert(key);
  }
}

void Ledger::assume_missing(const View& /*view*/, StripeLayout layout, int shard) {
  ShardSet& assumed = assumed_missing_[layout.stripe.id];
  layout.stripe.missing |= assumed;
  tally(assumed_, layout, -1);
  layout.stripe.missing |= assumed |= shard_bit(shard);
  tally(assumed_, layout, 1);
}

void Ledger::forget_assumptions(const View& /*view*/) {
  assumed_missing_.clear();
  assumed_.clear();
}

void Ledger::set_usage(Txn& txn, StripeId id, uint64_t live, uint32_t length) {
  put_usage(txn, id, {live, length});
}

void Ledger::change_live(Txn& txn, const Location& location, int sign, bool unsealed) {
  const Usage before = get_usage(txn, location.stripe);
  if (sign > 0 && before.length == 0 && !unsealed) {
    fail(EIO, "stripe {} does not exist", raw(location.stripe));
  }
  Usage after = before;
  if (sign > 0) {
    after.live += location.length;
  } else {
    // A count that is too low is for fsck to report. It must not keep a file from being deleted.
    after.live -= std::min<uint64_t>(after.live, location.length);
  }
  put_usage(txn, location.stripe, after);
  if (before.length == 0) return;
  Sums changes;
  tally(changes, before, -1);
  tally(changes, after, 1);
  apply(txn, std::move(changes));
  if (sign < 0) add_news(news_, &StripeNews::released, location.stripe);
  if (after.live == 0) maybe_dead_.insert(location.stripe);
}

uint64_t Ledger::live_bytes(const View& view, StripeId id) { return get_usage(view, id).live; }

std::vector<Stripe> Ledger::bury(Txn& txn) {
  std::vector<Stripe> dead;
  Sums changes;
  for (const StripeId id : maybe_dead_) {
    const Usage usage = get_usage(txn, id);
    if (usage.live != 0) continue;
    auto layout = find(txn, id);
    if (!layout) continue;
    tally(changes, usage, -1);
    tally(changes, *layout, -1);
    txn.erase(usage_key(id));
    txn.erase(stripe_key(id));
    dead.push_back(std::move(layout->stripe));
  }
  apply(txn, std::move(changes));
  txn.on_rollback(
      [this, ids = std::exchange(maybe_dead_, {})]() mutable { maybe_dead_.merge(ids); });
  return dead;
}

Ledger::Totals Ledger::totals(const View& /*view*/) const {
  const auto total = [&](Sum sum) -> uint64_t {
    const auto found = sums_.find(sum_key(sum).take());
    return found == sums_.end() ? 0 : std::max<int64_t>(found->second, 0);
  };
  return {total(Sum::live_bytes), total(Sum::dead_bytes)};
}

Census Ledger::census(const View& /*view*/, const std::set<DiskId>& online, CodeId current,
                      int new_stripes) const {
  Census result{.can_lose = new_stripes,
                .most_tolerated = codes_.scheme(current)->code->tolerates()};
  Sums adjusted;
  if (!assumed_.empty()) adjusted = sums_;
  for (const auto& [key, change] : assumed_) add_to(adjusted, key, change);
  for (const auto& [key, value] : assumed_.empty() ? sums_ : adjusted) {
    Decoder in(std::string_view(key).substr(1), "stripe sum");
    const Sum sum{in.u8()};
    if (sum == Sum::disk_bytes) result.shard_bytes[DiskId{in.u32()}] = value;
    if (sum != Sum::stripes) continue;
    const auto scheme = codes_.scheme(CodeId(in.varint(UINT32_MAX)));
    int gone = scheme->code->n();
    while (!in.done()) gone -= online.contains(DiskId(in.varint(UINT32_MAX))) ? 1 : 0;
    result.stripes += value;
    if (gone > 0) result.degraded_stripes += value;
    if (gone > scheme->code->tolerates()) result.lost_stripes += value;
    if (scheme->id != current) result.other_code_stripes += value;
    result.can_lose = std::min(result.can_lose, scheme->code->tolerates() - gone);
    result.most_tolerated = std::max(result.most_tolerated, scheme->code->tolerates());
  }
  return result;
}

Ledger::Sums Ledger::count(const View& view) const {
  Sums sums;
  view.scan(key_in(Table::stripe).take(), {}, [&](auto key, auto value) {
    const StripeLayout layout = layout_of(id_in(key), value);
    tally(sums, layout, 1);
    tally(sums, Usage{live_bytes(view, layout.stripe.id), layout.stripe.length}, 1);
    return true;
  });
  std::erase_if(sums, [](const auto& sum) { return sum.second == 0; });
  return sums;
}

bool Ledger::check(const View& view) const { return count(view) == sums_; }

void Ledger::recount(Txn& txn) {
  Sums changes = count(txn);
  for (const auto& [key, value] : sums_) changes[key] -= value;
  apply(txn, std::move(changes));
  save(txn);
}

}  // namespace mendfs
