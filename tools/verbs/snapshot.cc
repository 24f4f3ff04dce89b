#include <fcntl.h>
#include <sys/statfs.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <filesystem>
#include <tuple>

#include "base/descriptor.h"
#include "base/error.h"
#include "base/text.h"
#include "tools/daemon/client.h"
#include "tools/daemon/mount_table.h"
#include "tools/print/words.h"
#include "tools/verbs/request.h"

namespace mendfs {
namespace {

// For a word that may be either a snapshot's name or one more part of POOL.
bool names_members(const std::string& word) {
  std::error_code ignored;
  if (word.starts_with('/') || word.find("://") != std::string::npos) return true;
  if (word.find('/') != std::string::npos) return std::filesystem::is_directory(word, ignored);
  return std::filesystem::exists(word + "/label.0", ignored);
}

// Takes the names off the end of the paths.
std::vector<std::string> take_names(Arguments& arguments) {
  const std::string& action = arguments.action;
  std::vector<std::string>& words = arguments.paths;
  const size_t least = action == "create" || action == "list" ? 0 : 1;
  const size_t most = least + (action == "create" || action == "diff" ? 1 : 0);
  if (words.size() <= least) {
    fail(EINVAL, "name the pool and then the snapshot, as in `mendfs snapshot {} POOL NAME`",
         action);
  }
  size_t count = least;
  if (find_mount(canonical_path(words[0]))) {
    count = words.size() - 1;
    if (count > most) fail(EINVAL, "'{}' is one word too many for {}", words[most + 1], action);
  } else if (count < most && words.size() > most && !names_members(words[words.size() - most])) {
    count = most;
  }
  std::vector<std::string> names(words.end() - static_cast<ptrdiff_t>(count), words.end());
  words.resize(words.size() - count);
  return names;
}

// Has the kernel send the dirty pages of shared mappings. A daemon that did so itself would wait
// for its own answers, and never end if it were killed meanwhile.
void send_mapped_pages(const std::vector<std::string>& paths) {
  const auto daemon = DaemonClient::of_pool(split_members(paths));
  if (!daemon || !daemon->at_mountpoint()) return;
  const Descriptor root(::open(daemon->mountpoint().c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (!root || ::syncfs(root.get()) != 0) return;
  // That need not wait for them, but this request queues up behind them.
  struct statfs ignored {};
  ::fstatfs(root.get(), &ignored);
}

void print_snapshots(const Json& snapshots) {
  constexpr const char* kRow = "{:<18}{:<10}{:>10}  {}";
  if (!snapshots.empty()) print_line(fmt::format(kRow, "TIME", "ORIGIN", "FREES", "NAME"));
  for (const Json& snapshot : snapshots) {
    print_line(fmt::format(kRow, format_time(snapshot.at("time")), snapshot.value("origin", ""),
                           size_at(snapshot, "unique_bytes"), snapshot.value("name", "")));
  }
}

struct ListedChange {
  std::string change;
  std::string type;
  std::string path;
  std::string old_path;  // Empty unless it was renamed.
};

// By path. A file that took the place of another, as when an editor saves, counts as modified.
std::vector<ListedChange> in_order(std::vector<ListedChange> changes) {
  std::ranges::sort(changes, [](const ListedChange& one, const ListedChange& other) {
    return std::tie(one.path, other.change) < std::tie(other.path, one.change);
  });
  std::vector<ListedChange> merged;
  for (ListedChange& each : changes) {
    if (!merged.empty() && merged.back().change == "removed" && each.change == "added" &&
        each.path == merged.back().path && each.type == merged.back().type) {
      merged.back().change = "modified";
    } else {
      merged.push_back(std::move(each));
    }
  }
  return merged;
}

void print_change(const ListedChange& each) {
  const auto shown = [&](std::string path) {
    if (each.type == "directory" && path != "/") path += '/';
    // So that only a rename has an arrow.
    for (size_t at = 0; (at = path.find("-> ", at)) != std::string::npos;) {
      path.replace(at + 1, 1, "\\x3e");
    }
    return path;
  };
  const std::string from = each.old_path.empty() ? "" : shown(each.old_path) + " -> ";
  print_line(fmt::format("{:<9}{}{}", each.change, from, shown(each.path)));
}

int run_diff(const Arguments& arguments, Json request) {
  std::vector<ListedChange> changes;
  Json result;
  do {
    result = send_request(arguments, request);
    for (const Json& row : result.at("changes")) {
      const auto text = [&](size_t column) { return row.at(column).get<std::string>(); };
      changes.push_back({text(0), text(1), text(2), text(3)});
    }
    request["start"] = result.at("next");
  } while (!result.at("next").is_null());
  changes = in_order(std::move(changes));
  if (!arguments.json) {
    std::ranges::for_each(changes, print_change);
    return 0;
  }
  result.erase("next");
  result["message"] = counted(changes.size(), "change") + ".";
  Json& listed = result["changes"] = Json::array();
  for (const ListedChange& each : changes) {
    listed.push_back({{"change", each.change},
                      {"type", each.type},
                      {"path", each.path},
                      {"old_path", each.old_path.empty() ? Json() : Json(each.old_path)}});
  }
  return conclude(arguments, result);
}

}  // namespace

int run_snapshot(const Arguments& arguments) {
  Arguments pool = arguments;
  const std::vector<std::string> names = take_names(pool);
  Json request{{"verb", "snapshot"}, {"action", pool.action}};
  if (!names.empty()) request["name"] = names[0];
  if (names.size() > 1) request["new"] = names[1];
  if (pool.action == "diff") return run_diff(pool, request);
  if (pool.action == "create") send_mapped_pages(pool.paths);
  const Json result = send_request(pool, request);
  if (pool.action == "list" && !pool.json) print_snapshots(result.at("snapshots"));
  return conclude(pool, result);
}

}  // namespace mendfs
