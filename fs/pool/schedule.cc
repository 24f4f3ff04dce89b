#include "fs/pool/schedule.h"

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <charconv>
#include <chrono>
#include <utility>

#include "base/error.h"
#include "base/log.h"
#include "fs/tree/history/advice.h"

namespace mendfs {
namespace {

constexpr std::array<std::string_view, 5> kPeriodNames = {"hourly", "daily", "weekly", "monthly",
                                                          "yearly"};
constexpr uint32_t kMostKept = 10'000;
constexpr std::chrono::minutes kScheduleRetry{5};

int64_t period_number(Period period, int64_t unix_seconds) {
  namespace chrono = std::chrono;
  const chrono::seconds time(unix_seconds);
  if (period == Period::hourly) return chrono::floor<chrono::hours>(time).count();
  const auto day = chrono::floor<chrono::days>(time);
  if (period == Period::daily) return day.count();
  // The first day of 1970 was a Thursday.
  if (period == Period::weekly) return chrono::floor<chrono::weeks>(day + chrono::days(3)).count();
  const chrono::year_month_day date{chrono::sys_days(day)};
  const int64_t year = static_cast<int>(date.year());
  return period == Period::yearly ? year : 12 * year + static_cast<unsigned>(date.month());
}

bool in_same_periods(const Retention& retention, int64_t one, int64_t other) {
  return std::ranges::all_of(retention, [&](const auto& rule) {
    return period_number(rule.first, one) == period_number(rule.first, other);
  });
}

void add_rule(Retention& retention, std::string_view rule) {
  const size_t colon = rule.find(':');
  const auto* name = std::ranges::find(kPeriodNames, rule.substr(0, colon));
  if (colon == std::string_view::npos || name == kPeriodNames.end()) {
    fail(EINVAL,
         "snapshots cannot have '{}': give off, or a list such as hourly:24,daily:30, which may "
         "also have weekly, monthly and yearly",
         rule);
  }
  uint32_t count = 0;
  const char* end = rule.data() + rule.size();
  if (std::from_chars(rule.data() + colon + 1, end, count).ptr != end || count == 0 ||
      count > kMostKept) {
    fail(EINVAL, "snapshots cannot have '{}': the number to keep is from 1 to {}", rule, kMostKept);
  }
  if (!retention.emplace(static_cast<Period>(name - kPeriodNames.begin()), count).second) {
    fail(EINVAL, "snapshots has {} twice", *name);
  }
}

}  // namespace

Retention parse_retention(std::string_view text) {
  Retention retention;
  if (text == "off") return retention;
  for (size_t start = 0; start <= text.size();) {
    const size_t end = std::min(text.find(',', start), text.size());
    add_rule(retention, text.substr(start, end - start));
    start = end + 1;
  }
  return retention;
}

std::string format_retention(const Retention& retention) {
  std::string text;
  for (const auto& [period, count] : retention) {
    text += fmt::format("{}{}:{}", text.empty() ? "" : ",",
                        kPeriodNames.at(static_cast<size_t>(period)), count);
  }
  return text.empty() ? "off" : text;
}

std::vector<bool> choose_kept(const std::vector<int64_t>& times, const Retention& retention) {
  std::vector<bool> kept(times.size());
  for (const auto& [period, count] : retention) {
    std::map<int64_t, size_t> firsts;
    for (size_t index = times.size(); index-- > 0;) {
      const int64_t number = period_number(period, times[index]);
      if (firsts.size() < count || firsts.contains(number)) firsts[number] = index;
    }
    for (const auto& [number, index] : firsts) kept[index] = true;
  }
  if (!kept.empty()) kept.back() = true;
  return kept;
}

void Schedule::set(Retention retention) {
  const MutexLock lock(mutex_);
  retention_ = std::move(retention);
  fresh_ = true;
}

bool Schedule::tend() {
  MutexLock lock(mutex_);
  const Retention retention = retention_;
  const bool fresh = std::exchange(fresh_, false);
  lock.unlock();
  if (retention.empty()) return false;

  MetaStore& meta = tree_.store().meta();
  const uint64_t commit = meta.last_commit();
  if (std::exchange(seen_commit_, commit) != commit || meta.dirty_bytes() > 0 || fresh) {
    changed_ = tree_.snapshots().has_changed();
    changed_since_failure_ = true;
  }
  bool pruned = false;
  if (fresh) {
    const std::vector<Snapshot> made = own();
    served_ = made.empty() ? std::nullopt : std::optional(made.back().time.seconds);
    failed_.reset();
    pruned = prune(retention);
  }

  const int64_t now = time_.unix_seconds();
  if (served_ && in_same_periods(retention, *served_, now)) return pruned;
  // While nothing else happens, another try would only wake the disks.
  if (failed_ && (!changed_since_failure_ || time_.now() < *failed_ + kScheduleRetry)) return false;
  if (changed_) make(retention, now);
  served_ = now;
  return pruned || changed_;
}

std::vector<Snapshot> Schedule::own() const {
  std::vector<Snapshot> made = tree_.snapshots().list();
  std::erase_if(made, [](const Snapshot& one) { return !one.automatic || one.line != kOwnLine; });
  return made;
}

void Schedule::make(const Retention& retention, int64_t now) {
  Snapshots& snapshots = tree_.snapshots();
  failed_ = time_.now();
  changed_since_failure_ = false;
  try {
    const Snapshot made = snapshots.create(default_snapshot_name(tree_.store().meta(), now), true);
    log_info("made the snapshot {}", made.name);
  } catch (const Error& error) {
    if (error.code() != ENOSPC) throw;
    prune(retention, now);
    seen_commit_ = tree_.store().meta().last_commit();
    fail(ENOSPC, "{}. {}", error.what(), advice_on_held_space(snapshots));
  }
  failed_.reset();
  prune(retention);
}

bool Schedule::prune(const Retention& retention, std::optional<int64_t> coming) {
  const std::vector<Snapshot> made = own();
  std::vector<int64_t> times(made.size());
  std::ranges::transform(made, times.begin(), [](const Snapshot& one) { return one.time.seconds; });
  if (coming) times.push_back(*coming);
  const std::vector<bool> kept = choose_kept(times, retention);
  bool pruned = false;
  for (size_t index = 0; index + 1 < made.size(); ++index) {
    if (kept[index]) continue;
    try {
      // Its name may by now be that of one made by hand.
      if (tree_.snapshots().find(made[index].name).number != made[index].number) continue;
      tree_.snapshots().remove(made[index].name);
      log_info("pruned the snapshot {}", made[index].name);
      pruned = true;
    } catch (const Error& error) {
      if (error.code() != EBUSY && error.code() != ENOENT) throw;
    }
  }
  return pruned;
}

}  // namespace mendfs
