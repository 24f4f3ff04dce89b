#include "tests/sim/ordeal/chronicle.h"

#include <algorithm>
#include <ranges>

#include "tests/sim/model.h"

namespace mendfs {
namespace {

using Version = Chronicle::Version;

const Contents* contents_in(const Haul& haul, const std::string& name) {
  const auto found = haul.files.find(name);
  return found == haul.files.end() ? nullptr : &found->second.contents;
}

bool fits(const Version& version, const Contents* found) {
  return version.state && found != nullptr ? version.state->fits(*found)
                                           : !version.state && found == nullptr;
}

}  // namespace

std::optional<size_t> Chronicle::foreign_byte(const File& file, const Contents& found) {
  for (size_t at = 0; at < found.bytes.size(); ++at) {
    const auto had = [&](const Version& version) {
      const auto& state = version.state;
      return state && at < state->bytes.size() && state->bytes[at] == found.bytes[at];
    };
    if (found.unreadable.contains(at / kBlockBytes)) continue;
    if (std::ranges::none_of(file.versions, had)) return at;
  }
  return std::nullopt;
}

void Chronicle::note_commit(Clock::time_point time) {
  for (auto& [name, file] : files) {
    if (!file.certain || file.versions.back().committed <= time) continue;
    for (Version& version : file.versions) version.expected = false;
    file.versions.back() = {file.last(), true, time};
  }
}

void Chronicle::resume(const Haul& haul, Clock::time_point time) {
  for (auto& [name, file] : files) {
    const Contents* const found = contents_in(haul, name);
    file.certain = found != nullptr ? found->unreadable.empty() : haul.complete;
    if (found != nullptr) file.path = haul.files.at(name).path;
    if (found == nullptr && !file.certain) continue;
    std::vector<State> possible;
    for (Version& version : file.versions) {
      version.expected = version.expected && fits(version, found);
      if (version.expected) possible.push_back(version.state);
    }
    if (file.versions.back().expected) continue;
    for (const State& state : possible) file.versions.push_back({state, true, time});
  }
}

// A file whose name is lost must still hold one file's bytes.
void Chronicle::check_orphan(const std::string& name, const Haul::File& found) const {
  insist(found.path.starts_with("/lost+found/"), "{} was never made", found.path);
  const auto owns = [&](const auto& entry) { return !foreign_byte(entry.second, found.contents); };
  insist(name.starts_with("stripe-") || std::ranges::any_of(files, owns),
         "{} has bytes that no file had", found.path);
}

void Chronicle::check_truth(const Haul& haul, bool cannot_know) {
  if (!haul.refusal.empty()) return;
  check_snapshots(haul);
  for (const auto& [name, found] : haul.files) {
    if (!files.contains(name)) check_orphan(name, found);
  }
  for (auto& [name, file] : files) {
    const Contents* const found = contents_in(haul, name);
    const auto expected = [&](const Version& one) { return one.expected && fits(one, found); };
    if (std::ranges::any_of(file.versions, expected)) continue;
    if (found == nullptr && !haul.complete) continue;
    const std::string& path = found != nullptr ? haul.files.at(name).path : file.path;
    bool known = false;
    for (Version& version : file.versions) {
      if (fits(version, found)) known = version.expected = true;
    }
    if (!known) {
      const auto foreign = foreign_byte(file, *found);
      insist(!foreign, "byte {} of {} was never that file's", foreign.value_or(0), path);
      insist(haul.names(path), "{} mixes versions, and is not named", path);
      file.versions.insert(file.versions.begin(), {std::make_shared<Contents>(*found)});
      continue;
    }
    // A lost name cannot be named, but its directory can be, unless that is lost too.
    const bool told = haul.older || haul.names(path) || (found == nullptr && !haul.loss.empty()) ||
                      (!file.last() && haul.names(parent_of(path)));
    insist(told || cannot_know, "{} is {}, and the pool does not say so", path,
           found != nullptr ? "an older version" : "gone");
  }
}

std::span<const Version> Chronicle::since(const std::string& name, const Contents& contents) const {
  const std::vector<Version>& versions = files.at(name).versions;
  const auto last = std::find_if(versions.rbegin(), versions.rend(),
                                 [&](const Version& one) { return fits(one, &contents); });
  return {last.base(), versions.end()};
}

void Chronicle::check_no_worse(const Haul& before, const Haul& after, Excuses excuses) const {
  insist(before.files.empty() || after.refusal.empty(),
         "extract could save {} files, and now none: {}", before.files.size(), after.refusal);
  check_snapshots_no_worse(before, after, excuses);
  for (const auto& [name, saved] : before.files) {
    const bool orphan = !files.contains(name);
    // A writer may still know whose those bytes are.
    if (orphan && excuses.changes && !before.loss.empty()) continue;
    const Contents& was = saved.contents;
    const auto later = excuses.changes && !orphan ? since(name, was) : std::span<const Version>();
    if (std::ranges::any_of(later, [](const Version& one) { return !one.state; })) continue;
    const Contents* const is = contents_in(after, name);
    insist(is != nullptr, "extract could save {}, and now does not find it", saved.path);
    const std::string& path = after.files.at(name).path;
    insist(
        path == saved.path || (excuses.changes && (!before.loss.empty() || files.at(name).moved)),
        "{} has become {}", saved.path, path);
    for (size_t block = 0; block < was.blocks(); ++block) {
      const auto changed = [&](const Version& one) {
        return one.state->block(block) != was.block(block);
      };
      if (was.unreadable.contains(block) || std::ranges::any_of(later, changed)) continue;
      if (excuses.unreadable && is->unreadable.contains(block)) continue;
      insist(!is->unreadable.contains(block) && is->block(block) == was.block(block),
             "extract could save block {} of {}, and now {}", block, path,
             is->unreadable.contains(block) ? "cannot" : "gets another version");
    }
  }
}

void Chronicle::check_all_since(const Haul& haul, Clock::time_point time) const {
  insist(haul.complete, "the files cannot be listed: {}", haul.refusal);
  for (const auto& [name, file] : files) {
    const Contents* const found = contents_in(haul, name);
    insist(found == nullptr || found->unreadable.empty(), "{} is not whole", file.path);
    for (const Version& version : file.versions | std::views::reverse) {
      if (fits(version, found)) break;
      insist(version.committed > time, "{} is {}", file.path, found != nullptr ? "old" : "gone");
    }
  }
}

}  // namespace mendfs
