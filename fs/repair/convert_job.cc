#include <algorithm>
#include <cerrno>
#include <deque>
#include <utility>

#include "base/error.h"
#include "fs/repair/jobs.h"
#include "fs/repair/survey.h"

namespace mendfs {
namespace {

// A commit frees the old stripes, but may seal a short one, so it should not come too often.
constexpr int kStripesPerCommit = 32;

class ConvertJob final : public Job {
 public:
  explicit ConvertJob(Pool::Parts& pool) : Job("convert"), pool_(pool) {}

  bool step() override {
    if (take_stale()) {
      tasks_.clear();
      pass_again_ = true;
    }
    if (!tasks_.empty()) {
      rewrite(take_task());
      return true;
    }
    pool_.store.flush();
    // This raises the number of replicas before the first stripe, and lowers it after the last.
    pool_.tend_replicas();
    if (std::exchange(pass_again_, false)) scan();
    if (!tasks_.empty()) return true;
    if (const uint64_t left = pool_.store.census().other_code_stripes; left > 0) {
      outcome().shortfall = fmt::format("{} could not be converted.", counted(left, "stripe"));
    }
    return false;
  }

 private:
  struct Task {
    StripeId id{};
    uint64_t bytes = 0;
    uint64_t shard_bytes = 0;
  };

  void scan() {
    const CodeId code = pool_.store.current_code();
    uint64_t remaining = 0;
    for_each_stripe(pool_.store, [&](const StripeUse& use) {
      if (use.stripe.code == code || tried_.contains({code, use.stripe.id})) return;
      const uint64_t bytes = std::min<uint64_t>(use.live_bytes, use.stripe.length);
      std::vector<DiskId> disks = use.stripe.disks;
      std::ranges::sort(disks);
      tasks_[disks].push_back({use.stripe.id, bytes, pool_.store.shard_file_bytes(use.stripe)});
      remaining += bytes;
    });
    set_remaining(remaining);
    room_ = pool_.store.disk_room(Purpose::maintenance);
  }

  // A stripe on the fullest disks, since a wider code needs room on more of them than it frees.
  Task take_task() {
    const auto group = std::ranges::max_element(tasks_, {}, [&](const auto& entry) {
      double relief = 0;
      for (const DiskId disk : entry.first) {
        if (room_.contains(disk)) relief += 1 / static_cast<double>(room_[disk] + 1);
      }
      return relief;
    });
    const Task task = group->second.front();
    for (const DiskId disk : group->first) {
      if (room_.contains(disk)) room_[disk] += task.shard_bytes;
    }
    group->second.pop_front();
    if (group->second.empty()) tasks_.erase(group);
    return task;
  }

  void rewrite(const Task& task) {
    const CodeId code = pool_.store.current_code();
    try {
      outcome().bytes_rewritten += relocate_with_room(task.id);
      ++outcome().stripes;
    } catch (const Error& error) {
      if (error.code() != EIO) throw;
      salvage(pool_, task.id, false, outcome());
    }
    tried_.emplace(code, task.id);
    pass_again_ = true;
    charge(task.bytes);
    advance(task.bytes);
    if (tried_.size() % kStripesPerCommit != 0) return;
    pool_.store.commit();
    room_ = pool_.store.disk_room(Purpose::maintenance);
  }

  uint64_t relocate_with_room(StripeId id) {
    // A code with more parity takes more space than it frees, which dead bytes must make up for.
    while (pool_.store.space().ready_bytes < pool_.store.stripe_capacity() &&
           pool_.compactor.reclaim()) {
    }
    return rewrite_stripe(pool_.store, id);
  }

  Pool::Parts& pool_;
  bool pass_again_ = true;
  std::map<std::vector<DiskId>, std::deque<Task>> tasks_;  // By the disks that they are on.
  std::map<DiskId, uint64_t> room_;  // At the last commit, plus what has been rewritten since.
  std::set<std::pair<CodeId, StripeId>> tried_;
};

}  // namespace

std::shared_ptr<Job> start_convert(Pool::Parts& pool, Limit limit) {
  return pool.jobs.start(
      JobKind::convert, [&] { return std::make_shared<ConvertJob>(pool); }, limit);
}

}  // namespace mendfs
