#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "base/mutex.h"
#include "base/time_source.h"
#include "fs/tree/history/snapshots.h"

namespace mendfs {

// In UTC. Weeks start on Monday.
enum class Period { hourly, daily, weekly, monthly, yearly };
// For how many periods of each kind a snapshot is kept. Empty for no schedule.
using Retention = std::map<Period, uint32_t>;

// "off", or such as "hourly:24,daily:30". Throws EINVAL.
Retention parse_retention(std::string_view text);
std::string format_retention(const Retention& retention);

// Of the times of a schedule's snapshots, in the order of their making, which to keep: the last,
// and the first of each period. Only periods that have a snapshot count, and their order is not
// that of the clock. So neither a long break nor a wrong date costs more than one snapshot of each
// kind.
std::vector<bool> choose_kept(const std::vector<int64_t>& times, const Retention& retention);

// Makes and prunes the snapshots that the setting asks for. It reads the metadata only while that
// is being changed, or when a snapshot is due.
class Schedule {
 public:
  Schedule(Tree& tree, const TimeSource& time) : tree_(tree), time_(time) {}

  // From any thread.
  void set(Retention retention);
  // Does what is due, and returns whether there was any. For one thread at a time.
  bool tend();

 private:
  [[nodiscard]] std::vector<Snapshot> own() const;
  void make(const Retention& retention, int64_t now);
  // With `coming`, as if there were one more snapshot, of that time.
  bool prune(const Retention& retention, std::optional<int64_t> coming = {});

  Tree& tree_;
  const TimeSource& time_;

  Mutex mutex_;
  Retention retention_ GUARDED_BY(mutex_);
  bool fresh_ GUARDED_BY(mutex_) = false;

  std::optional<int64_t> served_;  // A time in the last period that needs nothing more.
  uint64_t seen_commit_ = 0;
  bool changed_ = false;
  std::optional<Clock::time_point> failed_;
  bool changed_since_failure_ = false;
};

}  // namespace mendfs
