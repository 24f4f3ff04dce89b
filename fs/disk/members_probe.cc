// Watches the members of an open pool: losses, returns, free space and label damage.

#include <algorithm>
#include <thread>

#include "base/error.h"
#include "base/log.h"
#include "fs/disk/ask_all.h"
#include "fs/disk/guarded_directory.h"
#include "fs/disk/members_state.h"
#include "fs/disk/remote.h"

namespace mendfs {
namespace {

struct Vitals {
  std::string problem;  // Empty if it is alive.
  std::optional<bool> read_only;
};

Vitals take_vitals(Directory& directory) {
  try {
    if (!directory.is_local()) directory.list(".");
    const bool read_only = is_read_only_member(directory);
    guard_of(directory).tend();
    // Asked of the directory that stays open, this keeps what a survey looks at in memory.
    if (directory.is_local()) (void)member_version(directory);
    return {.read_only = read_only};
  } catch (const Error& error) {
    return {.problem = is_shortage(error.code()) ? "" : error.what()};
  }
}

}  // namespace

// A filesystem that failed and was mounted again looks the same by its path, while the directory
// that is held open stays dead. The next probe attaches such a disk anew, as it does one
// that was overwritten with an older copy.
std::vector<std::shared_ptr<Disk>> Members::State::check_filesystems(
    const std::vector<std::shared_ptr<Disk>>& disks) {
  const auto all = ask_all(disks, kPatience, take_vitals).results;
  std::vector<std::shared_ptr<Disk>> mended;
  for (const auto& disk : disks) {
    const auto found = all.find(disk->id());
    if (found == all.end()) continue;
    const auto& [problem, read_only] = found->second;
    if (!problem.empty()) disk->take_offline(problem);
    if (read_only == true) mark_read_only(*disk);
    if (read_only == false && disk->read_only()) mended.push_back(disk);
  }
  return mended;
}

void Members::State::explain(const std::string& path, const std::string& problem, bool newer) {
  const MutexLock lock(mutex);
  for (const RosterEntry& entry : roster.entries) {
    MemberSlot& slot = slots.at(entry.member.id);
    if (entry.member.path != path || slot.online()) continue;
    slot.problem = problem;
    slot.newer = newer;
  }
}

void Members::State::confirm(Disk& disk, const Sighting& seen) {
  if (is_shortage(seen.error)) return;
  if (seen.error == kLeaseLost) tenure->end(seen.problem);
  std::string problem;
  {
    const MutexLock lock(mutex);
    const auto found = slots.find(disk.id());
    if (found == slots.end() || found->second.disk.get() != &disk) return;
    MemberSlot& slot = found->second;
    const std::optional<Label>& label = seen.label();
    if (seen.directory && seen.unchanged && seen.identity == slot.identity) {
      return slot.set_space(seen.space);
    }
    // The directory that is held open needs no sound label to be known, but a wiped one is lost.
    if (!seen.directory || (!seen.unchanged && !label && seen.copies.damaged == 0)) {
      problem = seen.problem;
    } else if (seen.identity != slot.identity) {
      problem = "another directory has taken its place";
    } else if (label && (label->roster.pool != roster.pool || label->disk != disk.id())) {
      problem = "it has the label of another disk";
    } else if (writing && !seen.has(kShardDirectory)) {
      problem = "its shards are gone";
    } else {
      slot.set_space(seen.space);
      slot.version = seen.has(kShardDirectory) ? seen.version : std::nullopt;
      slot.bad_copies = seen.copies.missing + seen.copies.damaged;
      return;
    }
  }
  disk.take_offline(problem);
}

std::map<std::string, Claim> Members::State::paths_to_probe() const {
  const MutexLock lock(mutex);
  std::map<std::string, Claim> paths;
  if (tenure->ended()) return paths;
  for (const RosterEntry& entry : roster.entries) {
    if (slots.at(entry.member.id).online()) {
      paths[entry.member.path] = Claim::none;
      continue;
    }
    if (entry.path_trusted) paths.emplace(entry.member.path, claim());
    for (const std::string& path : named_paths) paths.emplace(path, claim());
  }
  for (const auto& [path, backoff] : backoffs) {
    const auto found = paths.find(path);
    if (found == paths.end() || found->second == Claim::none) continue;
    if (options.time->now() < backoff.until) paths.erase(found);
  }
  return paths;
}

void Members::State::back_off(const std::string& path) {
  constexpr int kPauseShare = 8;
  constexpr Clock::duration kLongestPause = std::chrono::minutes(5);
  const Clock::time_point now = options.time->now();
  Backoff& backoff = backoffs.try_emplace(path, Backoff{now}).first->second;
  backoff.until = now + std::min((now - backoff.since) / kPauseShare, kLongestPause);
}

bool Members::State::readmit(const Sighting& seen) {
  const auto refuse = [&](const std::string& problem) {
    explain(seen.path, problem);
    return false;
  };
  // A task that hangs still holds the lock, so no late write can follow the disk's return.
  if (seen.error == EBUSY || is_shortage(seen.error) || tenure->ended()) return false;
  const std::optional<Label>& label = seen.label();
  if (!label) return refuse(seen.problem);
  const MutexLock change(change_mutex);
  const Roster& current = steady_roster();
  if (label->roster.pool != current.pool) return refuse("it is a member of another pool");
  if (label->roster.encrypted() != current.encrypted()) return refuse("its label is damaged");
  const Standing standing = standing_of(*label, current);
  if (standing == Standing::former) return refuse("it is no longer a member of the pool");
  const Note ours = tenure->note_for(false, "");
  const bool held = !options.read_only && seen.note && seen.note->term >= ours.term &&
                    fate_of_writer(seen) != Fate::gone;
  // A long pause may have taken every disk offline, leaving none to show that the pool has gone on.
  if (writing && (held || standing == Standing::diverged) && online_disks().empty()) {
    tenure->end(fmt::format(
        "{} has written to {}",
        seen.note && seen.note->token != ours.token ? seen.note->writer() : "it", seen.path));
  }
  if (standing == Standing::diverged) {
    if (!writing && label->roster.settled.epoch > current.settled.epoch) {
      const auto leads_to_it = [&](const auto& disk) {
        Label older{disk->id(), current};
        const MutexLock lock(mutex);
        older.roster.settled = slots.at(disk->id()).held;
        return standing_of(older, label->roster) != Standing::diverged;
      };
      if (std::ranges::all_of(online_disks(), leads_to_it)) {
        explain(seen.path, "it is newer than the other disks: mount the pool again", true);
        return false;
      }
    }
    return refuse("it was written to separately from the other disks, and has diverged");
  }
  if (held) return refuse(fmt::format("{} may be writing to it", seen.note->writer()));
  if (std::ranges::any_of(online_disks(), [&](const auto& d) { return d->id() == label->disk; })) {
    return refuse("it is a copy of another member");
  }
  Sighting found = seen;
  if (writing && !seen.read_only) {
    // A disk that reads but cannot write would otherwise come and go with every probe.
    try {
      const auto write = [same = *label](Directory& directory) { write_label(directory, same); };
      make_disk(label->disk, seen)->submit(Priority::foreground, write).wait();
    } catch (const Error& error) {
      found.read_only = error.code() == EROFS && !tenure->ended();
      if (!found.read_only) return !is_shortage(error.code()) && refuse(error.what());
    }
  }
  attach(label->self().member, found);
  const MutexLock lock(mutex);
  last_return = running_time();
  had_quorum = had_quorum || has_quorum(roster);
  return true;
}

Members::Changes Members::probe() {
  State& state = *state_;
  const MutexLock probing(state.probe_mutex);
  Changes changes;
  const auto note_changes = [&] {
    const MutexLock lock(state.mutex);
    for (auto& [id, slot] : state.slots) {
      const bool online = slot.online();
      if (std::exchange(slot.was_online, online) == online) continue;
      (online ? changes.returned : changes.lost).push_back(id);
    }
  };

  const std::vector<std::shared_ptr<Disk>> disks = state.online_disks();
  const std::map<std::string, Claim> paths = state.paths_to_probe();
  std::erase_if(state.surveys, [&](const auto& item) {
    return item.second.spent() || !paths.contains(item.first);
  });
  std::map<std::string, std::optional<uint64_t>> known;
  {
    const MutexLock lock(state.mutex);
    for (const auto& [id, slot] : state.slots) {
      if (slot.online()) known[slot.disk->path()] = slot.version;
    }
  }
  for (const auto& [path, claim] : paths) {
    state.surveys.try_emplace(path, path, claim, options(), known[path]);
  }
  const Clock::time_point end = running_time() + kPatience;
  std::vector<Sighting> candidates;
  std::vector<std::shared_ptr<Disk>> answered;
  for (const auto& [path, claim] : paths) {
    Survey& survey = state.surveys.at(path);
    if (!survey.ready_by(end)) continue;
    Sighting seen = survey.finish();
    const auto disk = std::ranges::find(disks, path, &Disk::path);
    if (disk != disks.end()) {
      state.confirm(**disk, seen);
      if ((*disk)->online()) answered.push_back(*disk);
    } else if (survey.claim() != Claim::none) {
      candidates.push_back(std::move(seen));
    }
  }
  const std::vector<std::shared_ptr<Disk>> mended = state.check_filesystems(answered);
  note_changes();
  state.judge_paces();

  bool returned = false;
  for (const auto& disk : mended) returned = state.resume_writing_to(*disk) || returned;
  for (const Sighting& seen : candidates) {
    if (state.readmit(seen)) {
      returned = true;
      state.backoffs.erase(seen.path);
    } else if (is_bucket(seen.path)) {
      state.back_off(seen.path);
    }
  }
  try {
    const MutexLock change(state.change_mutex);
    if (returned && state.writing && writable()) state.publish(state.steady_roster());
  } catch (const Error& error) {
    log_warning("{}", error.what());
  }
  note_changes();
  return changes;
}

// A file has no version until the clock that dated it has moved on.
void Members::catch_up_probes() {
  constexpr int kMostProbes = 10;
  for (int probes = 0; probes < kMostProbes; ++probes) {
    if (probes > 0) std::this_thread::sleep_for(std::chrono::milliseconds(10));
    probe();
    const MutexLock lock(state_->mutex);
    if (std::ranges::all_of(state_->slots, [](const auto& item) {
          return !item.second.online() || !item.second.local || item.second.version;
        })) {
      return;
    }
  }
}

bool Members::probe(DiskId id) {
  const std::shared_ptr<Disk> probed = disk(id);
  if (!probed) return false;
  state_->confirm(*probed, Survey(probed->path(), Claim::none, options()).finish());
  if (probed->online()) state_->check_filesystems({probed});
  return probed->online();
}

void Members::drop_dead() { state_->check_filesystems(state_->online_disks()); }

void Members::look_at(const std::string& path) {
  const Sighting seen = survey_all({path}, Claim::none, options()).front();
  const std::optional<Label>& label = seen.label();
  if (!label || label->roster.pool != pool_id() || disk(label->disk)) return;
  {
    const MutexLock probing(state_->probe_mutex);
    state_->named_paths.insert(seen.path);
    state_->backoffs.erase(seen.path);
  }
  probe();
}

void Members::measure_space() {
  const auto spaces = ask_all(state_->online_disks(), kPatience, [](Directory& directory) {
                        return directory.space();
                      }).results;
  const MutexLock lock(state_->mutex);
  for (auto& [id, slot] : state_->slots) {
    if (spaces.contains(id)) slot.set_space(spaces.at(id));
  }
}

bool Members::labels_are_damaged() const {
  const MutexLock lock(state_->mutex);
  return !state_->replaced_copies.empty() ||
         std::ranges::any_of(state_->slots, [](const auto& item) {
           return item.second.bad_copies > 0 && item.second.takes_writes();
         });
}

std::vector<DiskId> Members::check_labels(bool repair) {
  State& state = *state_;
  const MutexLock change(state.change_mutex);
  const auto count_bad = [keys = keys()](Directory& directory) {
    const LabelCopies copies = read_label(directory, keys);
    return copies.missing + copies.damaged;
  };
  const auto counts =
      ask_all(state.online_disks(), options().disk.deadline, count_bad).unless_short();
  std::vector<DiskId> damaged;
  for (const auto& [id, count] : counts) {
    damaged.insert(damaged.end(), count, id);
    const MutexLock lock(state.mutex);
    state.slots.at(id).bad_copies = count;
  }
  if (!repair) return damaged;
  if (labels_are_damaged() && !damaged.empty()) state.publish(state.steady_roster());
  const MutexLock lock(state.mutex);
  return std::exchange(state.replaced_copies, {});
}

}  // namespace mendfs
