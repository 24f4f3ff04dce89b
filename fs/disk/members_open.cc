// Finds a pool's members from the directories that the user named.

#include <algorithm>
#include <cerrno>
#include <thread>

#include "base/error.h"
#include "base/log.h"
#include "fs/disk/members_state.h"
#include "fs/disk/remote.h"

namespace mendfs {
namespace {

constexpr std::chrono::milliseconds kRetryPause{50};
constexpr std::chrono::milliseconds kBucketRetryPause{2000};  // Each try costs requests.
constexpr int kMostHandovers = 3;

}  // namespace

struct Found {
  Label label;
  Sighting seen;
};

// One attempt to gather the pool. It holds the locks on what it has found.
class MemberSearch {
 public:
  MemberSearch(const std::vector<std::string>& paths, Claim claim, const MembersOptions& options)
      : claim_(claim), options_(options) {
    take_all(paths, true);
    if (found.empty()) return;
    refuse_other_pools();
    at_home = std::ranges::all_of(
        found, [](const Found& one) { return one.label.self().member.path == one.seen.path; });
    // A member that is found may know of newer ones.
    while (at_home && take_all(unvisited_paths(), false)) {
    }
    if (needs_keys()) return;  // Until then, one forged label could have the pool refused.
    refuse_copies();
    sort_out_histories();
    if (!options.read_only) refuse_unknown_write_features();
  }

  [[nodiscard]] const Found& newest() const {
    return *std::ranges::max_element(
        found, [](const Found& a, const Found& b) { return b.label.supersedes(a.label); });
  }

  [[nodiscard]] bool complete() const {
    return !found.empty() && found.size() == newest().label.roster.entries.size();
  }

  [[nodiscard]] bool needs_keys() const {
    return !options_.keys && !options_.locked && std::ranges::any_of(found, [](const Found& one) {
      return one.label.roster.encrypted();
    });
  }

  // Those of the newest label first. Any one label may be forged.
  [[nodiscard]] std::vector<KeySlot> key_slots() const {
    std::vector<KeySlot> slots = newest().label.roster.key_slots;
    for (const Found& one : found) {
      for (const KeySlot& slot : one.seen.copies.key_slots) {
        if (slots.size() < 3 * kMostKeySlots && std::ranges::count(slots, slot) == 0) {
          slots.push_back(slot);
        }
      }
    }
    return slots;
  }

  [[noreturn]] void fail_for_want_of_members() const {
    std::string text;
    int code = ENOENT;
    for (const Sighting& seen : others) {
      text += fmt::format("{}{} ({})", text.empty() ? "" : ", ", seen.path, seen.problem);
      if (seen.error == EACCES) code = EACCES;
    }
    fail(code, "not a member of a mendfs pool: {}", text);
  }

  std::vector<Found> found;
  std::vector<Sighting> others;
  std::set<std::string> named_paths;
  bool at_home = false;  // Every named member is where its label says.

 private:
  bool take_all(const std::vector<std::string>& paths, bool named) {
    visited_.insert(paths.begin(), paths.end());
    std::vector<Sighting> sightings = survey_all(paths, claim_, options_);
    // A directory that is named twice is locked against itself.
    std::ranges::stable_partition(sightings, [](const Sighting& s) { return s.error != EBUSY; });
    for (Sighting& seen : sightings) {
      visited_.insert(seen.path);
      if (named) named_paths.insert(seen.path);
      if (seen.identity.empty() || identities_.insert(seen.identity).second) {
        take(std::move(seen), named);
      }
    }
    return !paths.empty();
  }

  void take(Sighting seen, bool named) {
    if (seen.error == EBUSY && (named || is_of_this_pool(seen.path))) {
      if (is_bucket(seen.path)) fail(EBUSY, "the pool is in use: {}", seen.problem);
      fail(EBUSY, "the pool is in use: another process holds {}", seen.path);
    }
    if (seen.error == ENOTSUP) fail(ENOTSUP, "cannot use {}: {}", seen.path, seen.problem);
    if (const std::optional<Label>& label = seen.label()) {
      if (named || label->roster.pool == found.front().label.roster.pool) {
        found.push_back({*label, std::move(seen)});
        return;
      }
      seen.problem = "it is a member of another pool";
    }
    seen.directory.reset();
    others.push_back(std::move(seen));
  }

  [[nodiscard]] bool is_of_this_pool(const std::string& path) const {
    const Sighting seen = survey_all({path}, Claim::none, options_).front();
    const std::optional<Label>& label = seen.label();
    return label && label->roster.pool == found.front().label.roster.pool;
  }

  [[nodiscard]] std::vector<std::string> unvisited_paths() const {
    std::set<std::string> paths;
    for (const RosterEntry& entry : newest().label.roster.entries) {
      const bool present = std::ranges::any_of(
          found, [&](const Found& one) { return one.label.self().token == entry.token; });
      if (!present && entry.path_trusted && !visited_.contains(entry.member.path)) {
        paths.insert(entry.member.path);
      }
    }
    return {paths.begin(), paths.end()};
  }

  void refuse_other_pools() const {
    const auto pool_of = [](const Found& one) { return one.label.roster.pool; };
    const Found& usual = *std::ranges::max_element(found, {}, [&](const Found& one) {
      return std::ranges::count(found, pool_of(one), pool_of);
    });
    for (const Found& one : found) {
      if (pool_of(one) != pool_of(usual)) {
        fail(EINVAL, "{} is a member of another pool than {}", one.seen.path, usual.seen.path);
      }
    }
  }

  void refuse_unknown_write_features() const {
    for (const Found& one : found) {
      if (const uint32_t unknown = one.label.roster.write_features & ~kKnownWriteFeatures) {
        fail(ENOTSUP,
             "writing to {} requires features that this mendfs lacks ({:#x}): use a newer mendfs, "
             "or mount with -o ro",
             one.seen.path, unknown);
      }
    }
  }

  void refuse_copies() const {
    std::map<uint64_t, std::string> paths;
    for (const Found& one : found) {
      const auto [first, fresh] = paths.emplace(one.label.self().token, one.seen.path);
      if (!fresh) {
        fail(EINVAL, "{} and {} are two copies of one member: name only one of them", first->second,
             one.seen.path);
      }
    }
  }

  void sort_out_histories() {
    const Roster roster = newest().label.roster;
    std::string ours;
    std::string theirs;
    std::vector<Found> members;
    for (Found& one : found) {
      const Standing standing = standing_of(one.label, roster);
      if (standing == Standing::former) {
        others.push_back(
            {.path = one.seen.path, .problem = "it is no longer a member of the pool"});
        continue;
      }
      std::string& side = standing == Standing::member ? ours : theirs;
      side += (side.empty() ? "" : ", ") + one.seen.path;
      members.push_back(std::move(one));
    }
    if (!theirs.empty()) {
      fail(EINVAL,
           "the pool has diverged: {} and {} were written to separately, and cannot be merged. "
           "Move one side's directories away, and mount the other with -o degraded",
           ours, theirs);
    }
    found = std::move(members);
  }

  Claim claim_;
  const MembersOptions& options_;
  std::set<std::string> visited_;
  std::set<std::string> identities_;
};

namespace {

MemberSearch search_patiently(const std::vector<std::string>& paths,
                              const MembersOptions& options) {
  const Claim claim = options.read_only ? Claim::shared : Claim::exclusive;
  const Clock::time_point start = Clock::now();
  const auto pause = std::ranges::any_of(paths, is_bucket) ? kBucketRetryPause : kRetryPause;
  for (;; std::this_thread::sleep_for(pause)) {
    try {
      MemberSearch search(paths, claim, options);
      if (!search.complete() && Clock::now() < start + options.disk_wait) continue;
      if (search.found.empty()) search.fail_for_want_of_members();
      return search;
    } catch (const Error& error) {
      if (error.code() != EBUSY || Clock::now() >= start + options.lock_wait) throw;
    }
  }
}

// Gives `options` the keys of an encrypted pool, and then believes only authentic labels.
MemberSearch search_with_keys(const std::vector<std::string>& paths, MembersOptions& options) {
  Keyholder nobody{Keyholder::Ask()};
  Keyholder& holder = options.keyholder ? *options.keyholder : nobody;
  if (!options.keys) options.keys = holder.keys();
  std::optional<MemberSearch> search(search_patiently(paths, options));
  if (search->needs_keys()) {
    const PoolId pool = search->newest().label.roster.pool;
    const std::string member = search->newest().seen.path;
    const std::vector<KeySlot> slots = search->key_slots();
    search.reset();  // Nobody is locked out while the user types.
    options.keys = holder.unlock(pool, slots, member);
    options.disk_wait = {};
    search.emplace(search_patiently(paths, options));
    if (search->newest().label.roster.keys) holder.confirm(search->newest().label.roster.key_slots);
  }
  const Found& newest = search->newest();
  if (options.locked || newest.label.roster.keys) return std::move(*search);
  if (newest.label.roster.encrypted()) {
    fail(EKEYREJECTED, "wrong key: {} is a member of another pool", newest.seen.path);
  }
  if (options.keys || holder.expects_encryption()) {
    fail(EINVAL,
         "a key was given, but the pool of {} is not encrypted. If it ought to be, its members "
         "have been replaced",
         newest.seen.path);
  }
  return std::move(*search);
}

}  // namespace

std::vector<Sighting> Members::State::gather(const MemberSearch& search) {
  const MutexLock probing(probe_mutex);
  const MutexLock change(change_mutex);
  MutexLock lock(mutex);
  roster = search.newest().label.roster;
  owner = search.newest().seen.owner;
  named_paths = search.named_paths;
  for (RosterEntry& entry : roster.entries) {
    slots.try_emplace(entry.member.id);
    // This may be a copy, and then the remembered paths lead to the original, now and later.
    if (!search.at_home) entry.path_trusted = false;
  }
  uint64_t term = 0;
  for (const Found& one : search.found) {
    term = std::max(term, one.label.roster.stamp.epoch);
    const std::optional<Note>& note = one.seen.note;
    if (note && note->pool == roster.pool) term = std::max(term, note->term);
  }
  tenure = std::make_shared<Tenure>(options, roster.pool, term + 1);
  lock.unlock();
  std::vector<Sighting> members;
  for (const Found& one : search.found) {
    members.push_back(one.seen);
    attach(one.label.self().member, one.seen);
  }
  for (const Sighting& seen : search.others) {
    explain(seen.path, seen.problem);
    if (search.complete()) log_warning("ignoring {}: {}", seen.path, seen.problem);
  }
  lock.lock();
  for (const Found& one : search.found) slots.at(one.label.disk).was_online = true;
  had_quorum = has_quorum(roster);
  return members;
}

std::unique_ptr<Members> Members::open(const std::vector<std::string>& paths,
                                       const MembersOptions& options) {
  if (paths.empty()) fail(EINVAL, "name at least one of the pool's directories");
  require(options.read_only || !options.locked);
  MembersOptions chosen = options;
  for (int handovers = 0; handovers < kMostHandovers; ++handovers) {
    std::optional<MemberSearch> search(search_with_keys(paths, chosen));
    std::unique_ptr<Members> members(new Members(std::make_unique<State>(chosen)));
    State& state = *members->state_;
    const std::vector<Sighting> sightings = state.gather(*search);
    search.reset();
    if (state.succeed_writer(sightings)) return members;
  }
  fail(EBUSY, "the pool is in use: other writers keep opening it");
}

}  // namespace mendfs
