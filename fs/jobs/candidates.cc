#include "fs/jobs/candidates.h"

#include <algorithm>
#include <cerrno>
#include <utility>

#include "base/log.h"
#include "fs/jobs/queries.h"
#include "fs/log/placement.h"
#include "fs/meta/keys.h"
#include "fs/tree/maintenance.h"

namespace mendfs {
namespace {

constexpr size_t kMostCandidates = 4096;
constexpr size_t kSearchBatch = 256;
constexpr int kBatchesPerSearch = 16;
constexpr uint64_t kShortShare = 8;
constexpr double kMostUsefulFill = 1 - 1.0 / kLeastDeadShare;
constexpr uint64_t kFillScale = 1000;

std::string candidates_key() { return key_in(Table::setting).bytes("compaction").take(); }

}  // namespace

Candidates::Candidates(Store& store, uint64_t age) : store_(store) {
  try {
    saved_ = View(store.meta()).get(candidates_key()).value_or("");
    if (saved_.empty()) return;
    Decoder in(saved_, "compaction record");
    if (in.string() != describe_pool(age)) return;
    const double known_fill = static_cast<double>(in.varint(kFillScale)) / kFillScale;
    const bool short_ones_missing = in.varint(1) == 1;
    for (const Cause cause : {Cause::released, Cause::found}) {
      for (size_t left = in.count(); left > 0; --left)
        loaded_.emplace_back(StripeId{in.varint()}, cause);
    }
    known_fill_ = known_fill;
    short_ones_missing_ = short_ones_missing;
  } catch (const Error& error) {
    log_info("compaction will search for its work: {}", error.what());
  }
}

std::string Candidates::describe_pool(uint64_t age) const {
  const Space space = store_.log().space();
  Encoder out;
  out.varint(age).varint(store_.table().census().stripes);
  return out.varint(space.live_bytes).varint(space.dead_bytes).take();
}

void Candidates::save(uint64_t age) {
  take_news();
  if (searched_ || known_fill_ == 0) return;
  Encoder out;
  out.string(describe_pool(age)).varint(static_cast<uint64_t>(known_fill_ * kFillScale));
  out.u8(short_ones_missing_ ? 1 : 0).varint(sparse_.size());
  for (const auto& [id, stripe] : sparse_) out.varint(raw(id));
  out.varint(short_.size());
  for (const auto& [id, stripe] : short_) out.varint(raw(id));
  const std::string record = out.take();
  if (std::exchange(saved_, record) != record) Txn(store_.meta()).put(candidates_key(), record);
}

uint64_t Candidates::short_length() const { return store_.log().stripe_capacity() / kShortShare; }

void Candidates::take_news() {
  const StripeNews news = store_.table().take_news();
  if (news.incomplete) {
    known_fill_ = 0;
    all_counted_ = false;
    padded_ones_missing_ = true;
    searched_.reset();
  }
  if (loaded_.empty() && news.sealed.empty() && news.released.empty()) return;
  const uint64_t least_length = short_length();
  for (const auto& [id, cause] : std::exchange(loaded_, {})) enter(id, cause, least_length);
  for (const StripeId id : news.sealed) enter(id, Cause::sealed, least_length);
  for (const StripeId id : news.released) enter(id, Cause::released, least_length);
}

void Candidates::look_again(StripeId id) { enter(id, Cause::released, 0); }

void Candidates::drop(StripeId id) {
  sparse_.erase(id);
  short_.erase(id);
  padded_.erase(id);
}

void Candidates::enter(StripeId id, Cause cause, uint64_t least_length) {
  if (const auto use = find_stripe(store_, id)) return enter(*use, cause, least_length);
  merged_.erase(id);
  drop(id);
}

void Candidates::enter(const StripeUse& use, Cause cause, uint64_t least_length) {
  const Stripe& stripe = use.stripe;
  const bool merged = cause == Cause::sealed && merged_.erase(stripe.id) > 0;
  if (use.live_bytes == 0) return drop(stripe.id);
  ++version_;
  weigh_padding(stripe);
  const uint64_t bytes = std::min<uint64_t>(use.live_bytes, stripe.length);
  if (cause != Cause::released && !merged && stripe.length < least_length) {
    const int k = store_.table().code(stripe.code)->k();
    if (short_.size() < kMostCandidates) {
      short_[stripe.id] = {stripe.id, bytes, k * store_.table().shard_file_bytes(stripe)};
    } else {
      short_ones_missing_ = true;
    }
  }
  const Sparse fresh{stripe.id, bytes, stripe.length};
  if (cause == Cause::found && fresh.fill() > kMostUsefulFill) return;
  // A sealed stripe never gains bytes, so what was counted is still a bound.
  Sparse& known = sparse_.try_emplace(stripe.id, fresh).first->second;
  known.bytes = std::min(known.bytes, bytes);
  known.counted = false;
  if (sparse_.size() > kMostCandidates) trim();
}

void Candidates::weigh_padding(const Stripe& stripe) {
  const uint64_t capacity = store_.log().stripe_capacity();
  if (stripe.length >= capacity || stripe.code != store_.table().current_code()) return;
  const auto code = store_.table().code(stripe.code);
  const uint64_t body = capacity / code->data_cells().size() * code->rows();
  const uint64_t head = shard_head_bytes(body, store_.members().keys() != nullptr);
  const uint64_t room = store_.table().shard_file_bytes(stripe) * capacity / (body + head);
  if (room <= stripe.length + room / kLeastPaddingShare) return;
  if (padded_.size() < kMostCandidates) {
    padded_[stripe.id] = {stripe.id, stripe.code, stripe.length, room - stripe.length};
  } else if (!padded_.contains(stripe.id)) {
    padded_ones_missing_ = true;
  }
}

std::vector<Candidates::Padded> Candidates::padded() {
  const CodeId code = store_.table().current_code();
  std::erase_if(padded_, [&](const auto& entry) { return entry.second.code != code; });
  if (padded_ones_missing_ && padded_.size() < kSearchBatch) {
    padded_ones_missing_ = false;
    try {
      for_each_stripe(store_, [&](const StripeUse& use) {
        if (use.live_bytes > 0) weigh_padding(use.stripe);
      });
    } catch (...) {
      padded_ones_missing_ = true;
      throw;
    }
  }
  std::vector<Padded> found;
  found.reserve(padded_.size());
  for (const auto& [id, stripe] : padded_) found.push_back(stripe);
  std::ranges::stable_sort(found, {}, [](const Padded& stripe) {
    return static_cast<double>(stripe.length) / static_cast<double>(stripe.waste);
  });
  return found;
}

// A block for each data cell, and one for the head of each data shard.
uint64_t Candidates::most_waste() const {
  const auto code = present_code(store_);
  return (code->data_cells().size() + code->k()) * uint64_t{kBlockBytes};
}

void Candidates::trim() {
  const std::vector<Sparse> all = sparse(1);
  for (size_t i = kMostCandidates * 3 / 4; i < all.size(); ++i) {
    known_fill_ = std::min(known_fill_, all[i].fill());
    sparse_.erase(all[i].id);
  }
  all_counted_ = false;
}

bool Candidates::search(double most_fill) {
  if (!searched_) {
    const bool used_up = std::ranges::none_of(
        sparse_, [&](const auto& entry) { return entry.second.fill() <= most_fill; });
    const bool wanted = known_fill_ == 0 || (known_fill_ <= most_fill && used_up) ||
                        (short_ones_missing_ && short_.size() < kSearchBatch);
    if (!wanted) return false;
    searched_ = StripeId{};
    known_fill_ = 1;
    short_ones_missing_ = false;
  }
  const uint64_t least_length = short_length();
  for (int batches = 0; searched_ && batches < kBatchesPerSearch; ++batches) {
    const std::vector<StripeUse> batch = store_.table().stripes(*searched_, kSearchBatch);
    for (const StripeUse& use : batch) enter(use, Cause::found, least_length);
    searched_ = batch.size() < kSearchBatch ? std::nullopt : std::optional(batch.back().stripe.id);
  }
  return searched_.has_value();
}

// Damage to one stripe's index must not keep the others from being compacted.
void Candidates::count(Sparse& stripe) {
  try {
    const uint64_t bytes = distinct_live_bytes(store_, stripe.id);
    if (bytes < stripe.bytes) ++version_;
    stripe.bytes = std::min(stripe.bytes, bytes);
  } catch (const Error& error) {
    if (error.code() != EIO) throw;
  }
  stripe.counted = true;
  if (stripe.bytes == 0 || stripe.fill() > kMostUsefulFill) sparse_.erase(StripeId{stripe.id});
}

// In turns, so that stripes which keep changing do not hold up the others.
bool Candidates::count(Clock::time_point deadline) {
  for (size_t left = sparse_.size(); left > 0; --left) {
    auto next = sparse_.upper_bound(counted_);
    if (next == sparse_.end()) next = sparse_.begin();
    if (!next->second.counted && Clock::now() >= deadline) return true;
    counted_ = next->first;
    if (!next->second.counted) count(next->second);
  }
  return false;
}

void Candidates::search_thoroughly() {
  if (all_counted_) return;
  all_counted_ = true;
  try {
    for_each_stripe(store_, [&](const StripeUse& use) {
      enter(use, Cause::released, 0);
      if (const auto found = sparse_.find(use.stripe.id); found != sparse_.end())
        count(found->second);
    });
  } catch (...) {
    all_counted_ = false;
    throw;
  }
}

std::vector<Candidates::Sparse> Candidates::sparse(double most_fill) const {
  std::vector<Sparse> found;
  for (const auto& [id, stripe] : sparse_) {
    if (stripe.fill() <= most_fill) found.push_back(stripe);
  }
  std::ranges::stable_sort(found, {}, &Sparse::fill);
  return found;
}

std::vector<Candidates::Short> Candidates::short_ones() const {
  std::vector<Short> found;
  found.reserve(short_.size());
  for (const auto& [id, stripe] : short_) found.push_back(stripe);
  return found;
}

}  // namespace mendfs
