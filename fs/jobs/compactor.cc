#include "fs/jobs/compactor.h"

#include <algorithm>
#include <cerrno>
#include <utility>

#include "base/error.h"
#include "base/log.h"
#include "fs/jobs/queries.h"
#include "fs/tree/maintenance.h"
#include "fs/tree/packer.h"

namespace mendfs {
namespace {

// The greatest share of live bytes at which a stripe is rewritten. While users write, waiting pays,
// since stripes get emptier by themselves.
constexpr double kFillWhileBusy = 1.0 / 4;
constexpr double kFillAtLeisure = 2.0 / 3;
constexpr double kFillUnderPressure = 7.0 / 8;
constexpr double kFillWhenFull = 1 - 1.0 / kLeastDeadShare;

constexpr size_t kLeastMerged = 8;
constexpr size_t kMostVictims = 256;
constexpr uint64_t kSqueezedStripes = 4;  // At a time, while a writer waits.
constexpr size_t kMostPrefetchedStripes = 32;
constexpr std::chrono::milliseconds kCountingTime{100};

}  // namespace

uint64_t rewrite_stripe(Store& store, StripeId id, std::set<StripeId>* targets, bool converting) {
  uint64_t moved = 0;
  const auto make_way = [&](uint64_t bytes) {
    moved += bytes;
    // Later, running out of room would force a commit, and that would seal a short stripe.
    const uint64_t capacity = store.log().stripe_capacity();
    // A run may have begun the next stripe.
    if (store.log().open_room() + Packer::run_bytes(store) >= capacity &&
        store.log().space().ready_bytes < capacity)
      store.log().commit();
    return true;
  };
  try {
    return relocate(store, id, make_way, targets, converting);
  } catch (const Error& error) {
    if (error.code() != ENOSPC) throw;
  }
  store.log().commit();
  return moved + relocate(store, id, {}, targets, converting);
}

bool Compactor::look_for_work(bool thrifty) {
  const MutexLock lock(mutex_);
  const uint64_t user_bytes = store_.log().appended(Purpose::user);
  const bool busy = std::exchange(user_bytes_, user_bytes) != user_bytes;
  const bool was_degraded = std::exchange(degraded_, store_.table().census().degraded_stripes > 0);
  at_leisure_ = !busy && !degraded_;
  if (!degraded_) {
    for (const StripeId id : std::exchange(unreadable_, {})) {
      if (was_degraded) candidates_.look_again(id);
    }
  }

  const double fill = most_fill();
  candidates_.take_news();
  const bool searching = candidates_.search(fill);
  const bool counting =
      candidates_.count(thrifty ? Clock::now() + kCountingTime : Clock::time_point::max());
  // Work that has failed is not tried again until something changes.
  const std::tuple seen(candidates_.version(), fill, at_leisure_, degraded_);
  if (std::exchange(last_seen_, seen) != seen) may_plan_ = true;
  return busy || searching || counting;
}

bool Compactor::step() {
  const MutexLock lock(mutex_);
  if (!queue_.empty() && (merging_ ? degraded_ : planned_fill_ > most_fill())) queue_.clear();
  if (queue_.empty()) plan();
  if (queue_.empty()) return false;
  rewrite_next();
  if (queue_.empty()) plan();
  if (queue_.empty()) store_.log().commit();
  return true;
}

bool Compactor::reclaim() {
  const uint64_t ready = store_.log().space().ready_bytes;
  const MutexLock lock(mutex_);
  // Another writer, or the background, may have freed space while this one waited.
  if (store_.log().space().ready_bytes > ready) return true;

  // The sparsest come first, since they need the least room.
  const auto find_victims = [&]() REQUIRES(mutex_) {
    for (const Candidates::Sparse& stripe : candidates_.sparse(kFillWhenFull)) {
      if (queue_.size() < kMostVictims && !unreadable_.contains(stripe.id))
        queue_.push_back(stripe.id);
    }
    return !queue_.empty();
  };
  queue_.clear();
  merging_ = false;
  candidates_.take_news();
  while (candidates_.search(kFillWhenFull)) {
  }
  if (!find_victims()) {
    candidates_.count(Clock::time_point::max());
    if (!find_victims()) {
      candidates_.search_thoroughly();
      find_victims();
    }
  }
  uint64_t freed = 0;
  while (!queue_.empty() && freed < store_.log().stripe_capacity()) freed += rewrite_next();
  queue_.clear();
  store_.log().commit();
  return freed > 0 || store_.log().space().ready_bytes > ready || squeeze_padding();
}

bool Compactor::squeeze_padding() {
  const auto survey = [&]() REQUIRES(mutex_) {
    candidates_.take_news();
    std::vector<Candidates::Padded> stripes = candidates_.padded();
    std::erase_if(stripes,
                  [&](const auto& one) REQUIRES(mutex_) { return unreadable_.contains(one.id); });
    return stripes;
  };
  // The last of the new stripes may be padded in its turn.
  const uint64_t least_waste = candidates_.most_waste();
  const uint64_t batch_bytes = kSqueezedStripes * store_.log().stripe_capacity();
  std::vector<Candidates::Padded> victims = survey();
  size_t count = 0;
  uint64_t bytes = 0;
  uint64_t waste = 0;
  for (; count < victims.size() && (bytes < batch_bytes || waste <= 2 * least_waste); ++count) {
    bytes += victims[count].length;
    waste += victims[count].waste;
  }
  if (waste <= least_waste) return false;
  const StripeId newest = std::ranges::max(victims, {}, &Candidates::Padded::id).id;
  victims.resize(count);

  std::ranges::sort(victims, {}, &Candidates::Padded::id);
  for (const Candidates::Padded& stripe : victims) queue_.push_back(stripe.id);
  while (!queue_.empty()) rewrite_next();
  store_.log().commit();

  // What is left of the victims, and all that has been sealed since, must waste less than they did.
  uint64_t left = 0;
  for (const Candidates::Padded& stripe : survey()) {
    if (stripe.id > newest ||
        std::ranges::binary_search(victims, stripe.id, {}, &Candidates::Padded::id))
      left += stripe.waste;
  }
  return left < waste;
}

void Compactor::save() {
  const MutexLock lock(mutex_);
  try {
    store_.log().sync();
    for (const StripeId id : std::exchange(unreadable_, {})) candidates_.look_again(id);
    candidates_.save(logbook_.history().user_bytes);
  } catch (const Error& error) {
    log_info("cannot record what compaction has left: {}", error.what());
  }
}

double Compactor::most_fill() const {
  const Space space = store_.log().space();
  if (space.ready_bytes < space.free_bytes / 4) return kFillUnderPressure;
  return at_leisure_ ? kFillAtLeisure : kFillWhileBusy;
}

void Compactor::plan() {
  if (!std::exchange(may_plan_, false)) return;
  candidates_.take_news();
  merging_ = false;
  uint64_t bytes = 0;
  const uint64_t capacity = store_.log().stripe_capacity();
  for (const Candidates::Sparse& stripe : candidates_.sparse(most_fill())) {
    if (bytes >= capacity || queue_.size() == kMostVictims) break;
    if (unreadable_.contains(stripe.id)) continue;
    queue_.push_back(stripe.id);
    bytes += stripe.bytes;
    planned_fill_ = stripe.fill();
  }
  std::ranges::sort(queue_);
  if (queue_.empty() && !degraded_) plan_merge();
  may_plan_ = !queue_.empty();
}

// Short stripes wait until they would fill one. At leisure it is enough that the result is not
// short itself, or that they are mostly padding.
void Compactor::plan_merge() {
  const std::vector<Candidates::Short> stripes = candidates_.short_ones();
  uint64_t total = 0;
  uint64_t padded = 0;
  for (const Candidates::Short& stripe : stripes) {
    total += stripe.bytes;
    padded += stripe.padded_bytes;
  }
  const uint64_t capacity = store_.log().stripe_capacity();
  const bool worthwhile = total >= candidates_.short_length() || padded >= 2 * total;
  if (total < capacity && !(at_leisure_ && stripes.size() >= kLeastMerged && worthwhile)) return;

  std::multimap<std::pair<InodeId, uint64_t>, Candidates::Short> by_file;
  for (const Candidates::Short& stripe : stripes)
    by_file.emplace(main_holder(store_, stripe.id), stripe);
  uint64_t bytes = 0;
  for (const auto& [holder, stripe] : by_file) {
    bytes += stripe.bytes;
    if (bytes > capacity && !queue_.empty()) break;
    queue_.push_back(stripe.id);
  }
  merging_ = true;
}

uint64_t Compactor::rewrite_next() {
  const StripeId id = queue_.front();
  const auto ahead = static_cast<ptrdiff_t>(std::min(queue_.size(), kMostPrefetchedStripes));
  const std::vector<StripeId> coming(queue_.begin(), queue_.begin() + ahead);
  queue_.pop_front();
  candidates_.drop(id);
  const auto use = find_stripe(store_, id);
  if (!use || use->live_bytes == 0) return 0;
  std::set<StripeId> targets;
  std::optional<uint64_t> moved;
  try {
    prefetch_live(store_, coming);
    moved = rewrite_stripe(store_, id, &targets);
  } catch (const Error& error) {
    log_warning("cannot compact stripe {}: {}", raw(id), error.what());
    if (error.code() == EIO) {
      unreadable_.insert(id);
    } else {
      queue_.clear();
      may_plan_ = false;
      candidates_.look_again(id);
      std::get<0>(last_seen_) = candidates_.version();
    }
  }
  for (const StripeId target : targets) {
    if (merging_) candidates_.note_merged(target);
  }
  if (!moved) return 0;
  logbook_.count_compaction(*moved);
  return use->stripe.length - std::min<uint64_t>(*moved, use->stripe.length);
}

}  // namespace mendfs
