#include "fs/jobs/move_job.h"

#include <algorithm>
#include <bit>
#include <utility>

#include "base/error.h"
#include "fs/jobs/rescue.h"

namespace mendfs {
namespace {

constexpr int kStripesPerCheckpoint = 128;
constexpr int kMostFailures = 3;
constexpr uint64_t kLeastBytesPerMillisecond = 50'000;
// A sync costs a hard disk about 50 ms, which this many shards share. A crash loses the batch, so
// it ends after a while, and sooner where a limit leaves the disks time for that.
constexpr size_t kStripesPerBatch = 32;
constexpr std::chrono::seconds kLongestBatch{20};
constexpr std::chrono::milliseconds kLongestLimitedBatch{500};

// One being read, one being decoded, and one being written keep the target disk busy. A repair
// reads more from some helpers than from others, so wide stripes need more at once to keep all of
// them busy.
size_t most_in_flight(const Stripe& stripe) {
  return std::clamp<size_t>(stripe.disks.size() / 2, 3, 7);
}

// Gives up the promise once the first reads are in the disks' queues, or on returning.
Draft draft_stripe(Store& store, StripeId id, const std::vector<ShardMove>& moves,
                   std::promise<void> queued) {
  return store.mender().draft(id, moves, [&] { queued = {}; });
}

}  // namespace

bool MoveJob::step() {
  const uint64_t generation = context_.members.generation();
  const bool reshaped = std::exchange(generation_, generation) != generation;
  if (take_stale() || reshaped) {
    pause();
    tasks_.clear();
    failures_.clear();
    // What could not be decoded may have lacked only a disk that is back.
    undecodable_.clear();
    context_.lost.clear();
    outcome().lost_files.clear();
    pass_again_ = true;
  }
  if (!tasks_.empty()) {
    if (++since_checkpoint_ > kStripesPerCheckpoint) checkpoint();
    launch(tasks_.front());
    tasks_.pop_front();
    return true;
  }

  pause();
  if (!undecodable_.empty()) {
    const auto [id, mismatch] = undecodable_.back();
    rescue_stripe(context_, id, mismatch, outcome());
    undecodable_.pop_back();
    return true;
  }
  checkpoint();
  if (std::exchange(pass_again_, false) && begin_pass()) scan();
  if (!tasks_.empty()) return true;
  finish();
  return false;
}

void MoveJob::pause() {
  while (!flights_.empty()) land_oldest();
  start_publishing();
  finish_publishing();
}

ShardAllocator MoveJob::make_allocator() const {
  ShardAllocator allocator(context_.members, context_.store);
  for (const auto& [disk, failures] : failures_) {
    if (failures >= kMostFailures) allocator.avoid(disk);
  }
  return allocator;
}

std::string MoveJob::refusals() const {
  std::vector<MemberStatus> disks;
  for (const auto& [id, disk] : take_lineup(context_.members)) {
    if (disk.online && failures_.contains(id)) disks.push_back(disk);
  }
  if (disks.empty()) return {};
  return fmt::format("Shards could not be written to {}: {}.", list_paths(disks),
                     last_error_.empty() ? "full or failing" : last_error_);
}

void MoveJob::scan() {
  allocator_ = make_allocator();
  ShardAllocator dry_run = *allocator_;
  uint64_t remaining = 0;
  for_each_stripe(context_.store, [&](const StripeUse& use) {
    const Stripe& stripe = use.stripe;
    if (use.live_bytes == 0 || context_.lost.contains(stripe.id)) return;
    const uint64_t bytes =
        moves_for(dry_run, stripe).size() * context_.store.table().shard_file_bytes(stripe);
    if (bytes == 0) return;
    const int unreachable = std::popcount(context_.store.table().unreachable(stripe));
    const int margin = context_.store.table().code(stripe.code)->tolerates() - unreachable;
    tasks_.push_back({margin, stripe.id, bytes, most_in_flight(stripe)});
    remaining += bytes;
  });
  std::ranges::stable_sort(tasks_, {}, &Task::margin);
  set_remaining(remaining);
}

void MoveJob::launch(const Task& task) {
  while (flights_.size() >= task.most_in_flight) land_oldest();
  // The stripe may have changed since the scan, so decide again.
  const auto use = find_stripe(context_.store, task.id);
  std::vector<ShardMove> moves;
  if (use && allocator_) moves = moves_for(*allocator_, use->stripe);
  if (moves.empty()) {
    advance(task.bytes);
    return;
  }
  charge(task.bytes);
  std::promise<void> queued;
  const std::future<void> reading = queued.get_future();
  auto drafting = std::async(launch_policy(), draft_stripe, std::ref(context_.store), task.id,
                             moves, std::move(queued));
  flights_.push_back({task, std::move(moves), std::move(drafting)});
  // Otherwise the disks would take the stripes in different orders, and complete none for long.
  if (context_.background) reading.wait();
  // Under a limit there may be time to finish this before the next step.
  const std::chrono::milliseconds ample(100 + task.bytes / kLeastBytesPerMillisecond);
  if (!context_.background || due() > Clock::now() + ample) pause();
}

std::launch MoveJob::launch_policy() const {
  return context_.background ? std::launch::async : std::launch::deferred;
}

void MoveJob::land_oldest() {
  Flight flight = std::move(flights_.front());
  flights_.pop_front();
  advance(flight.task.bytes);
  try {
    flight.draft = flight.drafting.get();
  } catch (const std::exception& error) {
    last_error_ = error.what();
    return account_for(flight, {});
  }
  if (landed_.empty())
    batch_due_ = Clock::now() + (progress().limit == 0 ? kLongestBatch : kLongestLimitedBatch);
  landed_.push_back(std::move(flight));
  if (landed_.size() == kStripesPerBatch || Clock::now() >= batch_due_) start_publishing();
}

void MoveJob::start_publishing() {
  if (landed_.empty()) return;
  finish_publishing();
  batch_.flights = std::exchange(landed_, {});
  std::vector<Draft> drafts;
  drafts.reserve(batch_.flights.size());
  for (const Flight& flight : batch_.flights) drafts.push_back(flight.draft);
  // For want of a thread, it waits for finish_publishing().
  batch_.publishing =
      std::async(launch_policy() | std::launch::deferred,
                 [&store = context_.store, drafts] { return store.mender().publish(drafts); });
}

void MoveJob::finish_publishing() {
  Batch batch = std::exchange(batch_, {});
  if (batch.flights.empty()) return;
  std::vector<RestoreResult> results(batch.flights.size());
  bool failed = false;
  try {
    results = batch.publishing.get();
  } catch (const std::exception& error) {
    last_error_ = error.what();
    failed = true;
  }
  for (size_t i = 0; i < results.size(); ++i) {
    const Flight& flight = batch.flights[i];
    if (failed || results[i].restored != 0 || exists(flight.task.id))
      account_for(flight, results[i]);
  }
}

// In doubt, it does.
bool MoveJob::exists(StripeId id) const {
  try {
    return find_stripe(context_.store, id).has_value();
  } catch (const std::exception&) {
    return true;
  }
}

void MoveJob::account_for(const Flight& flight, const RestoreResult& result) {
  outcome().stripes += result.restored == 0 ? 0 : 1;
  outcome().bytes_read += result.bytes_read;
  outcome().bytes_rebuilt += result.bytes_written;
  outcome().rs_bytes_read += result.rs_bytes_read;
  if (result.lost) {
    undecodable_.emplace_back(flight.task.id, result.mismatch);
    return;
  }
  // Reading may have found more damage, and a shard that failed deserves another target.
  pass_again_ = true;
  for (const ShardMove& move : flight.moves) {
    if ((result.restored & shard_bit(move.shard)) != 0) {
      failures_.erase(move.to);
    } else if (++failures_[move.to] >= kMostFailures && allocator_) {
      allocator_->avoid(move.to);
    }
  }
}

// Frees the old copies of what has moved, and squares the tally with the disks.
void MoveJob::checkpoint() {
  pause();
  since_checkpoint_ = 0;
  context_.store.log().commit();
  context_.members.measure_space();
  allocator_ = make_allocator();
}

}  // namespace mendfs
