#include "fs/log/unsealed.h"

#include <algorithm>
#include <map>

#include "fs/meta/keys.h"

namespace mendfs {
namespace {

constexpr uint32_t kMaxRecordBytes = kMiB;

Encoder tail_prefix(StripeId id) { return std::move(key_in(Table::tail).u64(raw(id))); }

}  // namespace

std::string tail_key(StripeId id, uint32_t offset) { return tail_prefix(id).u32(offset).take(); }

UnsealedStripes::UnsealedStripes(const View& view, Budget& budget,
                                 const std::shared_ptr<const Scheme>& scheme, uint32_t capacity,
                                 uint64_t next_id)
    : budget_(budget), next_id_(next_id) {
  std::map<StripeId, uint32_t> lengths;
  view.scan(key_in(Table::tail).take(), {}, [&](auto key, auto value) {
    Decoder in(key.substr(1), "tail record");
    const StripeId id{in.u64()};
    uint32_t& length = lengths[id];
    in.expect(in.u32() == length && in.done() && raw(id) < next_id);
    in.expect(!value.empty() && value.size() < INT32_MAX - length);
    length += value.size();
    return true;
  });
  for (const auto& [id, length] : lengths) {
    const bool open = id == lengths.rbegin()->first && length < capacity;
    auto stripe =
        std::make_shared<Unsealed>(id, scheme, budget, open ? capacity : scheme->padded(length));
    view.scan(tail_prefix(id).take(), {}, [&](auto /*key*/, auto value) {
      stripe->data->write(stripe->length, as_bytes(value));
      stripe->tail.push_back(stripe->length);
      stripe->saved = stripe->length += value.size();
      return true;
    });
    (open ? open_[kSharedLane] : closed_.emplace_back()) = stripe;
    const MutexLock lock(stripe->encoding);
    stripe->attempted = true;
  }
}

std::vector<Location> UnsealedStripes::append(Txn& /*txn*/, Lane lane, Bytes data,
                                              const std::shared_ptr<const Scheme>& scheme,
                                              uint32_t capacity) {
  std::vector<Location> places;
  while (!data.empty()) {
    MutexLock lock(mutex_);
    closed_.reserve(closed_.size() + 1);
    std::shared_ptr<Unsealed> stripe = open_.at(lane);
    lock.unlock();
    if (!stripe) {
      stripe = std::make_shared<Unsealed>(StripeId{next_id_++}, scheme, budget_, capacity);
      stripe->overflow = !places.empty();
    }
    const uint32_t length =
        std::min<uint64_t>(data.size(), stripe->data->capacity() - stripe->length);
    stripe->data->write(stripe->length, data.first(length));
    places.push_back({stripe->id, stripe->length, length});
    data = data.subspan(length);
    lock.lock();
    open_[lane] = stripe;
    stripe->length += length;
    if (stripe->length == stripe->data->capacity()) close(lane);
  }
  return places;
}

void UnsealedStripes::close(Lane lane) {
  closed_.push_back(open_[lane]);
  open_[lane] = nullptr;
  ++closings_;
}

void UnsealedStripes::close(const View& /*view*/, const Unsealed& stripe) {
  const MutexLock lock(mutex_);
  for (Lane lane = 0; lane < kLanes; ++lane) {
    if (open_[lane].get() == &stripe) close(lane);
  }
}

bool UnsealedStripes::close_longest(const View& view) {
  const UnsealedList stripes = open();
  if (stripes.empty()) return false;
  close(view, **std::ranges::max_element(stripes, {}, &Unsealed::length));
  return true;
}

void UnsealedStripes::save(Txn& txn) {
  for (const auto& stripe : open()) {
    txn.on_rollback([stripe, saved = stripe->saved, records = stripe->tail.size()] {
      stripe->saved = saved;
      stripe->tail.resize(records);
    });
    for (auto& [key, value] : unsaved_records(*stripe)) {
      if (value) txn.put(key, std::move(*value));
    }
    mark_saved(*stripe);
  }
}

Changes UnsealedStripes::unsaved_records(const Unsealed& stripe) {
  Changes records;
  for (uint32_t offset = stripe.saved; offset < stripe.length; offset += kMaxRecordBytes) {
    std::string value;
    stripe.data->for_each_part(offset, std::min(stripe.length - offset, kMaxRecordBytes),
                               [&](Bytes part) { value += as_text(part); });
    records.emplace(tail_key(stripe.id, offset), std::move(value));
  }
  return records;
}

void UnsealedStripes::mark_saved(Unsealed& stripe) {
  for (; stripe.saved < stripe.length; stripe.saved += kMaxRecordBytes) {
    stripe.tail.push_back(stripe.saved);
  }
  stripe.saved = stripe.length;
}

void UnsealedStripes::retire(Txn& txn, Unsealed& stripe) {
  for (const uint32_t offset : stripe.tail) txn.erase(tail_key(stripe.id, offset));
  stripe.data = nullptr;
  const MutexLock lock(mutex_);
  std::erase_if(closed_, [&](const auto& other) { return other.get() == &stripe; });
}

std::shared_ptr<Unsealed> UnsealedStripes::find(StripeId id) const {
  const MutexLock lock(mutex_);
  const auto is_it = [&](const auto& stripe) { return stripe && stripe->id == id; };
  if (const auto* found = std::ranges::find_if(open_, is_it); found != open_.end()) return *found;
  const auto found = std::ranges::find_if(closed_, is_it);
  return found != closed_.end() ? *found : nullptr;
}

UnsealedList UnsealedStripes::open() const {
  const MutexLock lock(mutex_);
  UnsealedList stripes(open_.begin(), open_.end());
  std::erase(stripes, nullptr);
  return stripes;
}

UnsealedList UnsealedStripes::closed() const {
  const MutexLock lock(mutex_);
  return closed_;
}

UnsealedList UnsealedStripes::all() const {
  const MutexLock lock(mutex_);
  UnsealedList stripes = closed_;
  std::ranges::copy_if(open_, std::back_inserter(stripes),
                       [](const auto& stripe) { return stripe != nullptr; });
  return stripes;
}

UnsealedStripes::Load UnsealedStripes::load(Lane lane) const {
  const MutexLock lock(mutex_);
  Load result{.closings = closings_};
  for (const auto& stripe : closed_) result.closed_bytes += stripe->length;
  result.bytes = result.closed_bytes;
  for (const auto& stripe : open_) result.bytes += stripe ? stripe->length : 0;
  if (const auto& stripe = open_.at(lane)) {
    result.lane_bytes = stripe->length;
    result.lane_room = stripe->data->capacity() - stripe->length;
  }
  return result;
}

bool UnsealedStripes::unsaved(const View& /*view*/) const {
  return std::ranges::any_of(all(), [](auto& stripe) { return stripe->saved < stripe->length; });
}

}  // namespace mendfs
