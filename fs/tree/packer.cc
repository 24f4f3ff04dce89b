#include "fs/tree/packer.h"

#include <algorithm>
#include <bit>
#include <cerrno>

#include "base/error.h"

namespace mendfs {
namespace {

// Longer runs save 3% more, and a random read has to decode all of one.
constexpr uint32_t kRunBytes = 32 * kKiB;
constexpr uint32_t kLeastRunBytes = 512;
// So padding is too little for compaction to want the stripe again.
constexpr uint64_t kLeastRunsPerStripe = 2 * kLeastDeadShare;
// A run must pay for its extent, and for being decoded.
constexpr size_t kLeastSavedBytes = 128;
constexpr size_t kLeastSavedShare = 8;
// One run in so many bytes is tried however it looks.
constexpr uint64_t kTrialInterval = 4 * kMiB;

}  // namespace

uint32_t Packer::run_bytes(Store& store) {
  const uint64_t most = std::bit_floor(store.log().stripe_capacity() / kLeastRunsPerStripe);
  return most < kLeastRunBytes ? 0 : static_cast<uint32_t>(std::min<uint64_t>(most, kRunBytes));
}

Packer::Packer(Store& store, Compression how)
    : store_(store), how_(how), run_bytes_(how ? run_bytes(store) : 0) {}

bool Packer::is_worth_trying(uint64_t start, Bytes run) const {
  return run.size() >= kLeastRunBytes &&
         (hopeful_ || round_up(start, kTrialInterval) < start + run.size() ||
          looks_compressible(run));
}

bool Packer::would_try(uint64_t start, Bytes data) const {
  for (size_t at = 0; run_bytes_ > 0 && at < data.size(); at += run_bytes_) {
    const size_t length = std::min<size_t>(run_bytes_, data.size() - at);
    if (is_worth_trying(start + at, data.subspan(at, length))) return true;
  }
  return false;
}

void Packer::add(uint64_t start, Bytes data) {
  if (run_bytes_ == 0) return add_plain(start, data);
  thread_local const Buffer scratch(kRunBytes);
  for (size_t at = 0; at < data.size(); at += run_bytes_) {
    const Bytes plain = data.subspan(at, std::min<size_t>(run_bytes_, data.size() - at));
    size_t stored = 0;
    if (is_worth_trying(start + at, plain)) {
      const size_t most =
          plain.size() - std::max(kLeastSavedBytes, plain.size() / kLeastSavedShare);
      stored = compress_run(how_, plain, scratch.span().first(most));
      hopeful_ = stored > 0;
    }
    if (stored == 0) {
      add_plain(start + at, plain);
    } else {
      add_run(start + at, scratch.span().first(stored),
              {.method = how_.method, .whole = static_cast<uint32_t>(plain.size())});
      items_.back().plain = plain;
    }
  }
}

void Packer::add_plain(uint64_t start, Bytes data) {
  stored_bytes_ += data.size();
  if (!items_.empty() && items_.back().run.method == Method::none) {
    Item& last = items_.back();
    if (last.start + last.plain.size() == start &&
        last.plain.data() + last.plain.size() == data.data()) {
      last.plain = {last.plain.data(), last.plain.size() + data.size()};
      return;
    }
  }
  items_.push_back({.start = start, .plain = data});
}

void Packer::add_run(uint64_t start, Bytes stored, const RunPart& run) {
  stored_bytes_ += stored.size();
  has_runs_ = true;
  items_.push_back(
      {start, {}, {run.method, run.whole, 0, run.whole}, std::string(as_text(stored))});
}

void Packer::add_all(Packer other) {
  stored_bytes_ += other.stored_bytes_;
  has_runs_ = has_runs_ || other.has_runs_;
  for (Item& item : other.items_) items_.push_back(std::move(item));
}

uint64_t Packer::most_padding() const {
  if (!has_runs_) return 0;
  size_t longest = 0;
  for (const Item& item : items_) longest = std::max(longest, item.stored.size());
  return std::min<uint64_t>(stored_bytes_, longest + stored_bytes_ / (kLeastRunsPerStripe - 1));
}

std::vector<Extent> Packer::append(const StripeLog::Room& room, Txn& txn, Misfit misfit) const {
  StripeLog& log = store_.log();
  std::vector<Extent> placed;
  for (const Item& item : items_) {
    bool as_run = item.run.method != Method::none;
    if (const uint64_t left = as_run ? log.open_room(room) : 0; left < item.stored.size()) {
      as_run = misfit == Misfit::pad;
      if (as_run) log.append(room, txn, as_bytes(std::string(left, '\0')));
    }
    Extent extent{.start = item.start};
    if (as_run) extent.run = item.run;
    const auto places = log.append(room, txn, as_run ? as_bytes(item.stored) : item.plain);
    if (as_run && places.size() != 1) fail(ENOSPC, "stripes have become too small for a run");
    for (const Location& place : places) {
      extent.location = place;
      placed.push_back(extent);
      extent.start = extent.end();
    }
  }
  return placed;
}

}  // namespace mendfs
