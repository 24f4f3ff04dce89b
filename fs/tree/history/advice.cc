#include "fs/tree/history/advice.h"

#include <fmt/format.h>

#include <algorithm>
#include <chrono>
#include <set>

#include "base/error.h"
#include "base/text.h"

namespace mendfs {
namespace {

std::string name_of_time(int64_t unix_seconds) {
  const std::chrono::sys_seconds time{std::chrono::seconds(unix_seconds)};
  const auto midnight = std::chrono::floor<std::chrono::days>(time);
  const std::chrono::year_month_day date(midnight);
  const std::chrono::hh_mm_ss clock(time - midnight);
  return fmt::format("@GMT-{:04}.{:02}.{:02}-{:02}.{:02}.{:02}", static_cast<int>(date.year()),
                     static_cast<unsigned>(date.month()), static_cast<unsigned>(date.day()),
                     clock.hours().count(), clock.minutes().count(), clock.seconds().count());
}

}  // namespace

std::string default_snapshot_name(MetaStore& meta, int64_t unix_seconds) {
  std::set<std::string> taken;
  for (const Snapshot& snapshot : with_view(meta, read_snapshots)) {
    if (!snapshot.deleted) taken.insert(snapshot.name);
  }
  while (taken.contains(name_of_time(unix_seconds))) ++unix_seconds;
  return name_of_time(unix_seconds);
}

bool only_in_snapshots(const Snapshots& snapshots, const std::vector<std::string>& paths) {
  const std::string prefix = fmt::format("{}/", kSnapshotsName);
  return !paths.empty() &&
         std::ranges::all_of(paths, [&](auto& path) { return path.starts_with(prefix); }) &&
         !snapshots.are_hidden();
}

std::string advice_on_held_space(const Snapshots& snapshots) {
  try {
    const uint64_t bytes = snapshots.held_bytes();
    if (bytes == 0) return {};
    return fmt::format(
        "Snapshots hold up to {} of deleted, overwritten or received data: 'mendfs snapshot list' "
        "shows what deleting each would free.",
        format_size(bytes));
  } catch (const Error&) {
    return {};  // It comes with another failure, which it must not hide.
  }
}

}  // namespace mendfs
