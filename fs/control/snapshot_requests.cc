#include "fs/control/snapshot_requests.h"

#include <sys/stat.h>

#include <algorithm>
#include <cerrno>
#include <nlohmann/json.hpp>
#include <utility>

#include "base/error.h"
#include "base/text.h"
#include "fs/disk/label.h"
#include "fs/transfer/inbox.h"
#include "fs/tree/history/advice.h"
#include "fs/tree/history/diff.h"

namespace mendfs {
namespace {

constexpr size_t kChangesPerReply = 100'000;

std::optional<std::string> optional_word(const Json& request, const char* key) {
  const Json value = request.value(key, Json());
  if (value.is_null()) return std::nullopt;
  if (!value.is_string()) fail(EBADMSG, "bad request: \"{}\" must be a string", key);
  return value.get<std::string>();
}

std::string required_word(const Json& request, const char* key) {
  auto word = optional_word(request, key);
  if (!word) fail(EBADMSG, "bad request: \"{}\" is missing", key);
  return std::move(*word);
}

Json describe_snapshot(const Snapshot& snapshot) {
  const char* own = snapshot.automatic ? "schedule" : "manual";
  return {{"name", snapshot.name},
          {"time", snapshot.time.seconds},
          {"origin", snapshot.line == kOwnLine ? own : "received"},
          {"incomplete", snapshot.incomplete}};
}

const char* type_word(uint32_t type) {
  if (S_ISREG(type)) return "file";
  if (S_ISDIR(type)) return "directory";
  return S_ISLNK(type) ? "symlink" : "other";
}

// With `backwards`, as the way from the later state to the earlier.
Json describe_change(PathChange change, bool backwards) {
  using Kind = PathChange::Kind;
  const char* word = "modified";
  if (change.kind == Kind::renamed) {
    word = "renamed";
    if (backwards) std::swap(change.path, change.old_path);
  } else if (change.kind != Kind::modified) {
    word = (change.kind == Kind::added) != backwards ? "added" : "removed";
  } else if (backwards) {
    change.path = change.old_path;
  }
  // Not an object: the parser of replies takes quadratic time over a list of those.
  return Json::array({word, type_word(change.type), change.path,
                      change.kind == Kind::renamed ? change.old_path : ""});
}

class SnapshotRequest {
 public:
  explicit SnapshotRequest(Pool::Parts& pool) : pool_(pool), snapshots_(pool.tree.snapshots()) {}

  Json create(const std::optional<std::string>& name) {
    if (name) check_snapshot_name(*name);
    start_writing();
    if (const auto& await = pool_.mount.await_mapped_writes) await();
    const bool first = !has_feature();
    const auto make = [&](const std::string& word) { return snapshots_.create(word); };
    const Snapshot made = name ? make(*name) : with_default_name(make);
    if (first) notes_.emplace_back(kOlderReleasesRefuse);
    note_if_hidden();
    return conclude(fmt::format("Made the snapshot {}.", made.name),
                    {{"snapshot", describe_snapshot(made)}});
  }

  Json list() {
    const std::vector<Snapshot> all = snapshots_.list();
    SnapshotSpace space = snapshots_.space();
    Json described = Json::array();
    for (const Snapshot& snapshot : all) {
      described.push_back(describe_snapshot(snapshot));
      described.back()["unique_bytes"] = space.unique[snapshot.number];
      if (!snapshot.incomplete) continue;
      notes_.push_back(fmt::format(
          "The metadata was damaged once, so {} may lack files or show later versions of them.",
          snapshot.name));
    }
    for (const UnfinishedReceive& left : pool_.inbox->unfinished()) {
      if (left.running) continue;
      notes_.push_back(fmt::format(
          "The unfinished receive of {} takes space too, which no figure here counts. Deleting it "
          "as a snapshot frees that.",
          left.name));
    }
    if (!all.empty()) note_if_hidden();
    return conclude(all.empty()
                        ? "The pool has no snapshots."
                        : fmt::format("{}. Deleting all would free {}.",
                                      counted(all.size(), "snapshot"), format_size(space.held)),
                    {{"snapshots", described}, {"held_bytes", space.held}});
  }

  Json show(const std::string& name) {
    return conclude("", {{"snapshot", describe_snapshot(snapshots_.find(name))}});
  }

  Json remove(const std::string& name, const ProgressCallback& progress) {
    const bool unfinished =
        std::ranges::count(snapshots_.list(), name, &Snapshot::name) == 0 &&
        std::ranges::count(pool_.inbox->unfinished(), name, &UnfinishedReceive::name) > 0;
    if (!unfinished) std::ignore = snapshots_.find(name);  // A refusal writes nothing.
    start_writing();
    if (!unfinished || !pool_.inbox->discard(name)) snapshots_.remove(name);
    const char* when = "Its space comes back in the background.";
    if (!pool_.options.upkeep) {
      when = tidy(progress) ? "Its space is free." : "Its space comes back after the next mount.";
    }
    return conclude(fmt::format("Deleted the {} {}. {}",
                                unfinished ? "unfinished receive of" : "snapshot", name, when));
  }

  Json roll_back(const std::string& name) {
    const auto target = snapshots_.hold(name);
    start_writing();
    const Snapshot before = with_default_name([&](const std::string& present) {
      const auto& on_mount = pool_.mount.roll_back;
      return on_mount ? on_mount(name, present) : snapshots_.rollback(name, present);
    });
    if (target->incomplete) {
      notes_.emplace_back(
          "That snapshot may lack records, and so may the live files now. Run 'mendfs fsck "
          "--repair' on the pool before you use them.");
    }
    note_if_hidden();
    return conclude(
        fmt::format("Rolled back to {}. To undo that, roll back to {}.", name, before.name),
        {{"snapshot", describe_snapshot(before)}});
  }

  Json diff(const std::string& old_name, const std::optional<std::string>& new_name,
            uint64_t start) {
    auto from = snapshots_.hold(old_name);
    auto to = new_name ? snapshots_.hold(*new_name) : nullptr;
    if (from->line != (to ? to->line : kOwnLine)) {
      fail(EINVAL,
           "{} and {} come from different pools, so no changes lead from one to the other: compare "
           "them with 'diff -r' in {}",
           old_name, new_name.value_or("the live files"), kSnapshotsName);
    }
    const bool backwards = to && to->number < from->number;
    if (backwards) std::swap(from, to);
    Interval interval{.line = from->line, .from = *from};
    if (to) interval.to = *to;
    DiffPage page;
    if (!to || to->number != from->number) {
      page = diff_paths(*pool_.meta, interval, start, kChangesPerReply);
    }
    Json changes = Json::array();
    for (PathChange& change : page.changes) {
      changes.push_back(describe_change(std::move(change), backwards));
    }
    return conclude("", {{"changes", changes}, {"next", page.next ? Json(*page.next) : Json()}});
  }

 private:
  void start_writing() {
    const MutexLock lock(pool_.reshaping);
    pool_.start_writing();
  }

  [[nodiscard]] bool has_feature() const {
    return pool_.members->has_read_feature(kSnapshotsFeature);
  }

  // Another request, or the schedule, may take a default name first.
  Snapshot with_default_name(const std::function<Snapshot(const std::string&)>& make) {
    constexpr int kMostTries = 100;
    for (int tries = 1;; ++tries) {
      try {
        return make(default_snapshot_name(*pool_.meta, pool_.options.members.time->unix_seconds()));
      } catch (const Error& error) {
        if (error.code() != EEXIST || tries == kMostTries) throw;
      }
    }
  }

  // False if the caller gave up first.
  bool tidy(const ProgressCallback& progress) {
    const uint64_t held = snapshots_.held_bytes();
    while (snapshots_.tidy()) {
      const uint64_t done = held - std::min(held, snapshots_.held_bytes());
      if (progress && !progress({{"job", "delete"}, {"done_bytes", done}, {"total_bytes", held}})) {
        return false;
      }
    }
    pool_.store.log().sync();
    return true;
  }

  void note_if_hidden() {
    if (snapshots_.are_hidden()) notes_.emplace_back(kSnapshotsAreHidden);
  }

  Json conclude(const std::string& message, Json result = Json::object()) {
    result.update({{"exit_status", 0}, {"message", message}, {"notes", notes_}});
    return result;
  }

  Pool::Parts& pool_;
  Snapshots& snapshots_;
  std::vector<std::string> notes_;
};

}  // namespace

Json serve_snapshot(Pool::Parts& pool, const Json& request, const ProgressCallback& progress) {
  const std::string action = required_word(request, "action");
  SnapshotRequest serving(pool);
  if (action == "create") return serving.create(optional_word(request, "name"));
  if (action == "list") return serving.list();
  if (action == "show") return serving.show(required_word(request, "name"));
  if (action == "delete") return serving.remove(required_word(request, "name"), progress);
  if (action == "rollback") return serving.roll_back(required_word(request, "name"));
  if (action != "diff") fail(EBADMSG, "bad request: unknown action \"{}\"", action);
  const Json start = request.value("start", Json(0U));
  if (!start.is_number_unsigned() || start >= kLocalIds) {
    fail(EBADMSG, "bad request: \"start\" must be the \"next\" of a reply");
  }
  return serving.diff(required_word(request, "name"), optional_word(request, "new"), start);
}

bool changes_snapshots(const Json& request) {
  const Json action = request.value("action", Json());
  return action != "list" && action != "show" && action != "diff";
}

Json summarize_snapshots(Pool::Parts& pool) {
  try {
    const Snapshots& snapshots = pool.tree.snapshots();
    return {{"count", snapshots.list().size()}, {"held_bytes", snapshots.held_bytes()}};
  } catch (const Error&) {
    return nullptr;  // The verdict tells of metadata that cannot be read.
  }
}

}  // namespace mendfs
