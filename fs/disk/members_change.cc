// Everything that changes the roster: creation, adoption, removal, and the label writes under them.

#include <algorithm>
#include <cerrno>

#include "base/error.h"
#include "base/log.h"
#include "base/random.h"
#include "fs/disk/members_state.h"
#include "fs/disk/remote.h"
#include "fs/disk/shortage.h"

namespace mendfs {
namespace {

bool is_inside(const std::string& inner, const std::string& outer) {
  return inner.size() > outer.size() && inner.starts_with(outer) &&
         (outer.ends_with('/') || inner[outer.size()] == '/');
}

void refuse_overlap(const std::string& one, const std::string& other) {
  if (is_inside(one, other)) fail(EINVAL, "{} is nested in {}", one, other);
  if (is_inside(other, one)) fail(EINVAL, "{} is nested in {}", other, one);
}

void refuse_repeats(const std::vector<Sighting>& all) {
  for (size_t i = 0; i < all.size(); ++i) {
    for (size_t j = 0; j < i; ++j) {
      if (all[i].path == all[j].path) fail(EINVAL, "{} is named twice", all[i].path);
      if (!all[i].identity.empty() && all[i].identity == all[j].identity) {
        fail(EINVAL, "{} and {} are the same directory", all[j].path, all[i].path);
      }
      refuse_overlap(all[i].path, all[j].path);
    }
  }
}

void refuse_inside_member(const std::string& path, const MembersOptions& options) {
  std::vector<std::string> parents;
  for (size_t end = path.find('/', 1); end != std::string::npos; end = path.find('/', end + 1)) {
    if (!is_bucket(path) || end > kBucketScheme.size()) parents.push_back(path.substr(0, end));
  }
  for (const Sighting& parent : survey_all(parents, Claim::none, options)) {
    if (parent.label()) {
      fail(EINVAL, "{} is nested in {}, which is a member of a pool", path, parent.path);
    }
  }
}

bool is_ours(const DirectoryEntry& entry) {
  return entry.name == kShardDirectory || entry.name == kCheckpointDirectory ||
         entry.name == kNoteFile || is_replica_directory(entry.name) ||
         is_label_file(entry.name, true);
}

bool holds_shards(const Sighting& seen) {
  if (!seen.has(kShardDirectory)) return false;
  // Some stores go on listing a folder whose objects are gone.
  return std::ranges::any_of(seen.directory->list(kShardDirectory), [&](const auto& group) {
    return !is_bucket(seen.path) || !group.is_directory ||
           !seen.directory->list(fmt::format("{}/{}", kShardDirectory, group.name)).empty();
  });
}

// Beside an empty directory, one may be adopted that holds only what an interrupted adoption left,
// or what is left of the member at this path. But shards may be the last of their kind.
void refuse_in_use(const Sighting& seen, const Roster& roster) {
  if (!seen.directory) fail(seen.error, "cannot use {}: {}", seen.path, seen.problem);
  if (const std::optional<Label>& label = seen.label()) {
    if (label->roster.pool != roster.pool) {
      fail(EEXIST, "{} is in use: it is a member of another pool", seen.path);
    }
    if (standing_of(*label, roster) != Standing::former) {
      fail(EEXIST, "{} is in use: it is already a member of this pool", seen.path);
    }
  }
  const auto foreign = std::ranges::find_if_not(seen.entries, is_ours);
  if (foreign != seen.entries.end()) {
    fail(ENOTEMPTY, "{} is in use: it is not empty (it holds {})", seen.path, foreign->name);
  }
  const bool lost_member = !seen.label() && std::ranges::any_of(roster.entries, [&](const auto& e) {
    return e.member.path == seen.path;
  });
  if (holds_shards(seen) ||
      (!lost_member && (seen.has(kReplicaDirectory) || seen.copies.damaged > 0))) {
    fail(ENOTEMPTY,
         "{} is not empty (it holds a pool's files): empty it yourself, if no pool needs them",
         seen.path);
  }
}

// The label goes last, so that what an interruption leaves is still known for what it is.
void empty_out(Directory& directory) {
  remove_tree(directory, kShardDirectory);
  remove_tree(directory, kCheckpointDirectory);
  for (const DirectoryEntry& entry : directory.list(".")) {
    if (is_replica_directory(entry.name)) remove_tree(directory, entry.name);
  }
  directory.remove(kNoteFile);
  remove_label(directory);
  directory.sync(".");
}

void try_to_empty(Disk& disk) {
  try {
    outlast_shortage([&] { disk.submit(Priority::foreground, empty_out).wait(); });
  } catch (const Error& error) {
    log_warning("could not empty {}: {}", disk.path(), error.what());
  }
  disk.close();
}

Ticket write_first_label(Disk& disk, const Roster& roster, uint32_t owner) {
  return disk.submit(Priority::foreground, [label = Label{disk.id(), roster}, owner](Directory& d) {
    d.give_to(owner);
    d.make_private();
    empty_out(d);
    d.make_directory(kShardDirectory);
    write_label(d, label);
  });
}

// A member that was wiped since the last probe must not get a label again.
void replace_label(Directory& directory, const Label& label,
                   const std::optional<Label>& following) {
  const std::vector<DirectoryEntry> entries = directory.list(".");
  if (std::ranges::none_of(entries, [](const auto& e) { return is_label_file(e.name, false); })) {
    fail(ENOENT, "its label is gone");
  }
  if (std::ranges::find(entries, kShardDirectory, &DirectoryEntry::name) == entries.end()) {
    directory.make_directory(kShardDirectory);
  }
  write_label(directory, label, following);
}

Member add_entry(Roster& roster, const std::string& path, Role role, bool ssd) {
  if (ssd && is_bucket(path)) {
    fail(EINVAL, "{} cannot be an SSD member: a bucket holds no replica of the metadata", path);
  }
  Member member{.id = DiskId{roster.next_disk++}, .path = path, .role = role, .ssd = ssd};
  roster.entries.emplace_back(member, random_u64());
  if (ssd) roster.read_features |= kSsdFeature;
  return member;
}

RosterEntry& entry_of(Roster& roster, DiskId id) {
  RosterEntry* entry = roster.find(id);
  if (entry == nullptr) fail(ENOENT, "the pool has no disk {}", raw(id));
  return *entry;
}

}  // namespace

std::vector<Sighting> Members::State::claim_unused(const std::vector<std::string>& paths) const {
  if (steady_roster().entries.size() + paths.size() > kMostMembers) {
    fail(EINVAL, "a pool has at most {} disks", kMostMembers);
  }
  std::vector<Sighting> all = survey_all(paths, Claim::exclusive, options);
  refuse_repeats(all);
  for (const Sighting& seen : all) {
    for (const auto& disk : online_disks()) {
      if (disk->path() == seen.path) {
        fail(EEXIST, "{} is in use: it is already a member of this pool", seen.path);
      }
      refuse_overlap(seen.path, disk->path());
    }
    refuse_in_use(seen, steady_roster());
    refuse_inside_member(seen.path, options);
  }
  return all;
}

void Members::State::begin_change(Roster& next) {
  next.stamp = tenure->draw_stamp(++highest_epoch);
  const auto is_remote = [](const RosterEntry& entry) { return is_bucket(entry.member.path); };
  next.read_features &= ~kBucketFeature;
  if (std::ranges::any_of(next.entries, is_remote)) next.read_features |= kBucketFeature;
  const MutexLock lock(mutex);
  for (RosterEntry& entry : next.entries) {
    const MemberSlot& slot = slots.at(entry.member.id);
    if (!slot.takes_writes()) continue;
    // The member for which an older copy stands in may come back.
    const RosterEntry before = entry;
    entry.may_hold = {slot.held};
    if (slot.older_copy) entry.learn_from(before);
    if (slot.unsure) entry.allow(*slot.unsure);
    entry.allow(next.stamp);
    // Should this change fail, the next one starts from the old roster.
    if (RosterEntry* old = roster.find(entry.member.id)) old->learn_from(entry);
  }
}

Ticket Members::State::start_label(Disk& disk, const Roster& next) {
  Label label{disk.id(), next};
  std::optional<Label> following;
  {
    const MutexLock lock(mutex);
    MemberSlot& slot = slots.at(disk.id());
    if (next.settled == next.stamp) {
      slot.unsure = next.stamp;
    } else {
      label.roster.settled = slot.held;
      following.emplace(label).roster.settled = next.stamp;
    }
  }
  return disk.submit(Priority::foreground, [label, following](Directory& directory) {
    outlast_shortage([&] { replace_label(directory, label, following); });
  });
}

// True if every disk that was to get the label has it.
bool Members::State::write_labels(const Roster& next) {
  std::vector<std::pair<std::shared_ptr<Disk>, Ticket>> writes;
  const std::vector<std::shared_ptr<Disk>> disks = writable_disks();
  writes.reserve(disks.size());
  // No write may outlive a failure here, or it could land on the label of a later change.
  std::exception_ptr shortage;
  try {
    for (const auto& disk : disks) {
      if (next.find(disk->id()) != nullptr) writes.emplace_back(disk, start_label(*disk, next));
    }
  } catch (const std::bad_alloc&) {
    shortage = std::current_exception();
  }
  for (const auto& [disk, ticket] : writes) {
    try {
      ticket.wait();
    } catch (const Error& error) {
      if (is_shortage(error.code())) {
        shortage = std::current_exception();
      } else if (error.code() == EROFS && !tenure->ended()) {
        mark_read_only(*disk);
      } else {
        disk->take_offline(error.what());
      }
      continue;
    }
    const MutexLock lock(mutex);
    MemberSlot& slot = slots.at(disk->id());
    if (next.settled == next.stamp) slot.held = next.stamp;
    slot.unsure.reset();
    replaced_copies.insert(replaced_copies.end(), std::exchange(slot.bad_copies, 0), disk->id());
  }
  tenure->require_current();
  if (shortage) rethrow_as_error(shortage);
  {
    const MutexLock lock(mutex);
    const auto lost = [&](const RosterEntry& entry) REQUIRES(mutex) {
      return std::ranges::count(entry.may_hold, next.stamp) > 0 &&
             !slots.at(entry.member.id).takes_writes();
    };
    if (has_quorum(next)) return std::ranges::none_of(next.entries, lost);
  }
  fail(EIO, "too few disks took the pool's new label; missing: {}", describe_missing(true));
}

// The second round tells each disk that the first is complete. Without it, a change that a crash
// cut short could not be told from a history that has diverged.
bool Members::State::try_change(Roster& next) {
  if (!write_labels(next)) return false;
  next.settled = next.stamp;
  {
    // Some disks may now come to hold it as settled, so that later changes must rank above it.
    const MutexLock lock(mutex);
    roster.stamp = roster.settled = next.stamp;
  }
  return write_labels(next);
}

// A change that loses a disk is made again without it. So a stamp that any disk holds as unsettled
// has never covered a commit.
void Members::State::finish_change(Roster next) {
  claim_members();
  writing = true;
  {
    const MutexLock lock(mutex);
    settled = false;
  }
  while (!try_change(next)) begin_change(next);
  const MutexLock lock(mutex);
  roster = std::move(next);
  settled = true;
  ++generation;
}

void Members::State::publish(Roster next) {
  require_writable();
  begin_change(next);
  finish_change(std::move(next));
}

std::unique_ptr<Members> Members::create(const std::vector<std::string>& paths,
                                         const MembersOptions& options,
                                         const std::vector<std::string>& ssds) {
  if (paths.empty()) fail(EINVAL, "a pool needs at least one directory");
  if (options.read_only) fail(EROFS, "a pool cannot be created read-only");
  std::unique_ptr<Members> members(new Members(std::make_unique<State>(options)));
  State& state = *members->state_;
  MutexLock change(state.change_mutex);
  MutexLock lock(state.mutex);
  std::ranges::generate(state.roster.pool, [] { return static_cast<uint8_t>(random_u64()); });
  if (options.keys) {
    state.roster.pool = options.keys->pool();
    state.roster.keys = options.keys;
    state.roster.read_features = kEncryptionFeature;
  }
  state.tenure = std::make_shared<Tenure>(options, state.roster.pool, 1);
  lock.unlock();
  std::vector<std::string> all = paths;
  all.insert(all.end(), ssds.begin(), ssds.end());
  const std::vector<Sighting> sightings = state.claim_unused(all);
  state.owner = sightings.front().owner;
  for (const Sighting& seen : sightings) {
    lock.lock();
    const bool ssd = state.roster.entries.size() >= paths.size();
    const Member member = add_entry(state.roster, seen.path, Role::active, ssd);
    lock.unlock();
    state.attach(member, seen);
  }
  Roster roster = state.steady_roster();
  state.begin_change(roster);
  lock.lock();
  state.roster = roster;
  for (auto& [id, slot] : state.slots) slot.was_online = true;
  state.had_quorum = true;
  lock.unlock();
  change.unlock();
  try {
    std::vector<Ticket> writes;
    for (const auto& disk : state.online_disks()) {
      writes.push_back(write_first_label(*disk, roster, state.owner));
    }
    // All must end before any is undone.
    for (const Ticket& write : writes) (void)write.ready_within(options.disk.deadline);
    for (const Ticket& write : writes) write.wait();
  } catch (const std::exception&) {
    members->discard();
    throw;
  }
  return members;
}

void Members::discard() {
  const MutexLock change(state_->change_mutex);
  for (const auto& disk : state_->online_disks()) try_to_empty(*disk);
}

void Members::check_adoptable(const std::vector<std::string>& paths) const {
  const MutexLock probing(state_->probe_mutex);
  const MutexLock change(state_->change_mutex);
  state_->surveys.clear();
  (void)state_->claim_unused(paths);
}

DiskId Members::adopt(const std::string& path, Role role, DiskId replaces, bool ssd) {
  State& state = *state_;
  // A probe would lock the directory for a moment, if it is at a missing member's path.
  const MutexLock probing(state.probe_mutex);
  const MutexLock change(state.change_mutex);
  state.require_writable();
  state.surveys.clear();
  Sighting seen = std::move(state.claim_unused({path}).front());
  seen.copies = {};
  Roster next = state.steady_roster();
  if (replaces != DiskId{}) ssd = entry_of(next, replaces).member.ssd;
  require(!ssd || role == Role::active);
  const Member member = add_entry(next, seen.path, role, ssd);
  const DiskId id = member.id;
  if (replaces != DiskId{}) {
    Member& old = entry_of(next, replaces).member;
    old.role = Role::leaving;
    old.successor = id;
    old.departure = Departure::asked;
  }
  state.attach(member, seen);
  std::shared_ptr<Disk> added;
  {
    const MutexLock lock(state.mutex);
    state.roster.next_disk = next.next_disk;
    state.slots.at(id).held = next.settled;
    state.slots.at(id).was_online = true;
    added = state.slots.at(id).disk;
  }
  try {
    state.begin_change(next);
    write_first_label(*added, next, state.owner).wait();
    state.finish_change(std::move(next));
  } catch (const std::exception&) {
    // Once another label may name the disk, its own has to stay.
    if (settled()) try_to_empty(*added);
    added->close();
    const MutexLock lock(state.mutex);
    state.slots.erase(id);
    state.generation += 2;
    throw;
  }
  return id;
}

void Members::set_role(DiskId id, Role role, DiskId successor, Departure departure) {
  const MutexLock change(state_->change_mutex);
  Roster next = state_->steady_roster();
  if (successor != DiskId{}) entry_of(next, successor);
  Member& member = entry_of(next, id).member;
  member.role = role;
  member.successor = successor;
  member.departure = departure;
  state_->publish(std::move(next));
}

void Members::forget(DiskId id) {
  const MutexLock probing(state_->probe_mutex);
  const MutexLock change(state_->change_mutex);
  Roster next = state_->steady_roster();
  const std::string path = entry_of(next, id).member.path;
  const std::shared_ptr<Disk> gone = disk(id);
  if (std::erase(next.replicas.disks, id) > 0 && (gone || next.replicas.disks.empty())) {
    fail(EBUSY, "{} still holds a replica of the metadata", path);
  }
  std::erase_if(next.entries, [&](const RosterEntry& entry) { return entry.member.id == id; });
  for (RosterEntry& entry : next.entries) {
    if (entry.member.successor == id) entry.member.successor = {};
  }
  if (std::ranges::none_of(next.entries, [](const auto& entry) { return entry.member.ssd; })) {
    next.read_features &= ~kSsdFeature;
  }
  state_->publish(std::move(next));
  state_->named_paths.erase(path);
  {
    const MutexLock lock(state_->mutex);
    state_->slots.erase(id);
    state_->generation += 2;
  }
  if (gone) try_to_empty(*gone);
}

bool Members::add_read_feature(uint64_t feature) {
  const MutexLock change(state_->change_mutex);
  Roster next = state_->steady_roster();
  if ((next.read_features & feature) != 0) return false;
  next.read_features |= feature;
  state_->publish(std::move(next));
  return true;
}

void Members::set_replica_set(const ReplicaSet& replicas) {
  const MutexLock change(state_->change_mutex);
  Roster next = state_->steady_roster();
  next.replicas = replicas;
  std::erase_if(next.replicas.disks, [&](DiskId id) { return next.find(id) == nullptr; });
  std::ranges::sort(next.replicas.disks);
  state_->publish(std::move(next));
}

}  // namespace mendfs
