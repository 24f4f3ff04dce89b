#include "fs/jobs/stripe_check.h"

#include <algorithm>
#include <utility>

#include "base/error.h"
#include "fs/jobs/rescue.h"
#include "fs/jobs/shard_allocator.h"
#include "fs/tree/maintenance.h"

namespace mendfs {
namespace {

// While one is being compared, the disks read the next, and have the third in their queues.
constexpr size_t kStripesInFlight = 3;

}  // namespace

StripeCheck::StripeCheck(const JobContext& context, Bookmark& bookmark, Findings& findings,
                         std::function<void(uint64_t)> advance)
    : context_(context), bookmark_(bookmark), findings_(findings), advance_(std::move(advance)) {
  for_each_stripe(context_.store, [&](const StripeUse& use) {
    const Stripe& stripe = use.stripe;
    tasks_.push_back(
        {stripe.id, stripe.disks.size() * context_.store.table().shard_file_bytes(stripe)});
    total_bytes_ += tasks_.back().bytes;
  });
}

uint64_t StripeCheck::step() {
  if (tasks_.empty()) {
    land_oldest();
  } else {
    const Task task = tasks_.front();
    tasks_.pop_front();
    launch(task);
  }
  return std::exchange(uncharged_, 0);
}

void StripeCheck::drain() {
  try {
    while (!flights_.empty()) land_oldest();
  } catch (...) {
    flights_.clear();
    throw;
  }
}

void StripeCheck::launch(const Task& task) {
  const auto use = find_stripe(context_.store, task.id);
  if (!use) return advance_(task.bytes);
  const std::optional<uint64_t> fingerprint = bookmark_.fingerprint(use->stripe);
  if (fingerprint && bookmark_.is_marked(task.id, *fingerprint)) {
    ++skipped_;
    return advance_(task.bytes);
  }
  while (flights_.size() >= kStripesInFlight) land_oldest();
  const auto verify = [&mender = context_.store.mender(), id = task.id,
                       record = bookmark_.repairs()] { return mender.verify(id, record); };
  const bool threads = context_.background;
  flights_.push_back({task, fingerprint,
                      std::async(threads ? std::launch::async : std::launch::deferred, verify)});
  uncharged_ += use->stripe.disks.size() * context_.store.table().shard_file_bytes(use->stripe);
  if (!threads) land_oldest();
}

void StripeCheck::land_oldest() {
  Flight flight = std::move(flights_.front());
  flights_.pop_front();
  const StripeReport found = flight.report.get();
  findings_.outcome().bytes_read += found.bytes_read;
  if (judge(flight.task, found) && flight.fingerprint) {
    bookmark_.mark(flight.task.id, *flight.fingerprint);
  }
  advance_(flight.task.bytes);
}

bool StripeCheck::judge(const Task& task, const StripeReport& found) {
  const StripeId id = task.id;
  const auto use = find_stripe(context_.store, id);
  if (!use) return false;
  const Stripe& stripe = use->stripe;
  const bool repair = bookmark_.repairs();
  Outcome& outcome = findings_.outcome();
  outcome.stripes += task.second_look ? 0 : 1;

  const std::vector<std::string> paths = paths_touching(context_.store, found.lost);
  if (!paths.empty() && !task.second_look && on_missing_disks(stripe) != 0) {
    // Those disks may be back by the end of the check.
    tasks_.push_back({.id = id, .second_look = true});
    return false;
  }
  if (!paths.empty()) {
    if (repair) rescue_remains(context_, id, found.lost, outcome);
    outcome.lost_files.insert(paths.begin(), paths.end());
    context_.lost.insert(id);
    findings_.add_evident(fmt::format("stripe {} has lost more than its code can restore", raw(id)),
                          false);
    return false;
  }
  const ShardSet bad = found.damaged | (found.unreachable & ~on_missing_disks(stripe));
  const ShardSet mended = repair && bad != 0 ? mend(stripe, bad) : 0;
  for (int shard = 0; shard < std::ssize(stripe.disks); ++shard) {
    const ShardSet bit = shard_bit(shard);
    if ((bad & bit) == 0) continue;
    const std::string which = fmt::format("shard {} of stripe {} on {}", shard, raw(id),
                                          path_of_disk(context_.members, stripe.disks[shard]));
    if ((found.damaged & bit) != 0) {
      findings_.add(which + " is damaged", (mended & bit) != 0);
    } else {
      findings_.add_evident(which + " is missing", (mended & bit) != 0);
    }
  }
  if (found.inconsistent && found.damaged == 0) {
    // The data shards are what reads return, so a new stripe follows them, if all are there.
    findings_.add(fmt::format("the parity of stripe {} disagrees with its data", raw(id)),
                  repair && found.unreachable == 0 && rescue_stripe(context_, id, false, outcome));
  }
  return bad == 0 && !found.inconsistent && found.lost.empty();
}

ShardSet StripeCheck::on_missing_disks(const Stripe& stripe) const {
  ShardSet shards = 0;
  for (const MemberStatus& disk : missing_disks(take_lineup(context_.members))) {
    const auto found = std::ranges::find(stripe.disks, disk.member.id);
    if (found == stripe.disks.end()) continue;
    shards |= shard_bit(static_cast<int>(found - stripe.disks.begin()));
  }
  return shards;
}

ShardSet StripeCheck::mend(const Stripe& stripe, ShardSet bad) {
  Stripe marked = stripe;
  marked.missing |= bad;
  auto moves = ShardAllocator(context_.members, context_.store).restore(marked);
  std::erase_if(moves, [&](const ShardMove& move) { return (bad & shard_bit(move.shard)) == 0; });
  if (moves.empty()) return 0;
  const RestoreResult result = context_.store.mender().restore(stripe.id, moves);
  if (result.lost) {
    return rescue_stripe(context_, stripe.id, result.mismatch, findings_.outcome()) ? bad : 0;
  }
  const StripeReport again = context_.store.mender().verify(stripe.id, true);
  uncharged_ += again.bytes_read;
  return result.restored & ~(again.damaged | again.unreachable);
}

}  // namespace mendfs
