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
  std::vector<std::string> names;
  const auto take = [&] {
    names.insert(names.begin(), words.back());
    words.pop_back();
  };
  if (action != "create" && action != "list") {
    if (words.size() < 2) {
      fail(EINVAL, "name the pool and then the snapshot, as in `mendfs snapshot {} POOL NAME`",
           action);
    }
    take();
  }
  if ((action == "create" || action == "diff") && words.size() > 1 &&
      !names_members(words.back())) {
    take();
  }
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

// By path. A file that took the place of another, as when an editor saves, counts as modified.
Json in_order(Json::array_t changes) {
  std::ranges::sort(changes, [](const Json& one, const Json& other) {
    return std::tie(one.at("path"), other.at("change")) <
           std::tie(other.at("path"), one.at("change"));
  });
  Json merged = Json::array();
  for (Json& change : changes) {
    if (!merged.empty() && merged.back().at("change") == "removed" &&
        change.at("change") == "added" && change.at("path") == merged.back().at("path") &&
        change.at("type") == merged.back().at("type")) {
      merged.back()["change"] = "modified";
    } else {
      merged.push_back(std::move(change));
    }
  }
  return merged;
}

void print_change(const Json& change) {
  const auto shown = [&](const char* key) {
    std::string path = change.at(key);
    if (change.at("type") == "directory" && path != "/") path += '/';
    // So that only a rename has an arrow.
    for (size_t at = 0; (at = path.find("-> ", at)) != std::string::npos;) {
      path.replace(at + 1, 1, "\\x3e");
    }
    return path;
  };
  const std::string from = change.at("old_path").is_null() ? "" : shown("old_path") + " -> ";
  print_line(fmt::format("{:<9}{}{}", change.value("change", ""), from, shown("path")));
}

int run_diff(const Arguments& arguments, Json request) {
  Json::array_t changes;
  Json result;
  do {
    result = send_request(arguments, request);
    for (Json& change : result.at("changes")) changes.push_back(std::move(change));
    request["start"] = result.at("next");
  } while (!result.at("next").is_null());
  result.erase("next");
  result["changes"] = in_order(std::move(changes));
  result["message"] = counted(result["changes"].size(), "change") + ".";
  if (arguments.json) return conclude(arguments, result);
  for (const Json& change : result["changes"]) print_change(change);
  return 0;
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
