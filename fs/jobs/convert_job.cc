#include <algorithm>
#include <cerrno>
#include <deque>
#include <utility>

#include "base/error.h"
#include "base/text.h"
#include "fs/jobs/chores.h"
#include "fs/jobs/jobs.h"
#include "fs/jobs/queries.h"
#include "fs/jobs/rescue.h"
#include "fs/tree/maintenance.h"

namespace mendfs {
namespace {

constexpr size_t kStripesAhead = 16;

class ConvertJob final : public Job {
 public:
  explicit ConvertJob(const JobContext& context) : Job("convert"), context_(context) {}

  bool step() override {
    const uint64_t generation = context_.members.generation();
    const bool reshaped = std::exchange(generation_, generation) != generation;
    if (reshaped) {
      // What could not be read may have lacked only a disk that is back.
      for (const StripeId id : std::exchange(unread_, {})) {
        tried_.erase({context_.store.table().current_code(), id});
      }
      outcome().lost_files.clear();
    }
    if (take_stale() || reshaped) {
      tasks_.clear();
      pass_again_ = true;
    }
    if (!tasks_.empty()) {
      rewrite(take_task());
      return true;
    }
    context_.store.log().flush();
    // This raises the number of replicas before the first stripe, and lowers it after the last.
    tend_replicas(context_.members, context_.store);
    if (std::exchange(pass_again_, false)) scan();
    if (!tasks_.empty()) return true;
    if (const uint64_t left = context_.store.table().census().other_code_stripes; left > 0) {
      outcome().shortfall = fmt::format("{} could not be converted.", counted(left, "stripe"));
    }
    return false;
  }

 private:
  struct Task {
    StripeId id{};
    uint64_t bytes = 0;
  };

  void scan() {
    const CodeId code = context_.store.table().current_code();
    uint64_t remaining = 0;
    for_each_stripe(context_.store, [&](const StripeUse& use) {
      if (use.stripe.code == code || tried_.contains({code, use.stripe.id})) return;
      const uint64_t bytes = std::min<uint64_t>(use.live_bytes, use.stripe.length);
      std::vector<DiskId> disks = use.stripe.disks;
      std::ranges::sort(disks);
      tasks_[disks].push_back({use.stripe.id, bytes});
      remaining += bytes;
    });
    set_remaining(remaining);
  }

  using Groups = std::map<std::vector<DiskId>, std::deque<Task>>;

  // The stripes on the fullest disks, since a wider code needs room on more of them than it frees.
  Groups::iterator next_group() {
    const auto room = context_.store.log().disk_room(Purpose::maintenance);
    return std::ranges::max_element(tasks_, {}, [&](const auto& entry) {
      double relief = 0;
      for (const DiskId disk : entry.first) {
        if (room.contains(disk)) relief += 1 / static_cast<double>(room.at(disk) + 1);
      }
      return relief;
    });
  }

  // Also starts to load it, and the stripes that are likely to follow.
  Task take_task() {
    const auto group = next_group();
    const Task task = group->second.front();
    group->second.pop_front();
    if (group->second.empty()) tasks_.erase(group);
    std::vector<StripeId> coming = {task.id};
    if (!tasks_.empty()) {
      for (const Task& next : next_group()->second) {
        if (coming.size() == kStripesAhead) break;
        coming.push_back(next.id);
      }
    }
    prefetch_live(context_.store, coming);
    return task;
  }

  void rewrite(const Task& task) {
    const CodeId code = context_.store.table().current_code();
    try {
      outcome().bytes_rewritten += rewrite_stripe(context_.store, task.id, nullptr, true);
      ++outcome().stripes;
    } catch (const Error& error) {
      if (error.code() == ENOSPC && make_way()) return;
      if (error.code() != EIO) throw;
      if (!rescue_stripe(context_, task.id, false, outcome())) unread_.push_back(task.id);
    }
    tried_.emplace(code, task.id);
    pass_again_ = true;
    charge(task.bytes);
    advance(task.bytes);
  }

  // Compacts, lets shards move off the fullest disks, and then starts a new pass. False if that was
  // tried in vain.
  bool make_way() {
    if (std::exchange(stuck_at_, outcome().stripes) == outcome().stripes) return false;
    context_.compactor.reclaim();
    start_rebalance(context_);
    invalidate();
    return true;
  }

  const JobContext& context_;
  uint64_t generation_ = 0;
  bool pass_again_ = true;
  std::optional<uint64_t> stuck_at_;  // The stripes done when space last ran out.
  Groups tasks_;                      // By the disks that they are on.
  std::set<std::pair<CodeId, StripeId>> tried_;
  std::vector<StripeId> unread_;
};

}  // namespace

std::shared_ptr<Job> start_convert(const JobContext& context, RateLimit limit) {
  return context.jobs.start(
      JobKind::convert, [&] { return std::make_shared<ConvertJob>(context); }, limit);
}

}  // namespace mendfs
