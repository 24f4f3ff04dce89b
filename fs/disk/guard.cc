#include "fs/disk/guard.h"

#include "base/log.h"
#include "fs/disk/remote.h"
#include "fs/disk/shortage.h"

namespace mendfs {

Guard::Guard(std::shared_ptr<Tenure> tenure, DiskId id, const Sighting& seen)
    : tenure_(std::move(tenure)),
      directory_(seen.directory),
      id_(id),
      path_(seen.path),
      ours_(tenure_->note_for(directory_->is_local(), seen.identity)),
      predecessor_(seen.note ? seen.note->token : ours_.token),
      watching_(seen.label().has_value()) {
  if (const std::optional<Label>& label = seen.label()) stamp_ = label->roster.stamp;
}

Guard::Moment Guard::now() const {
  const TimeSource& time = *tenure_->options().time;
  return {time.now(), time.unix_seconds()};
}

void Guard::look() try {
  tenure_->require_current();
  if (!watching_) return;
  const Moment start = now();
  const std::optional<uint64_t> note = directory_->version(kNoteFile);
  const std::optional<uint64_t> label = directory_->version(kFirstLabelFile);
  std::optional<std::pair<uint64_t, uint64_t>> versions;
  if (note && label) {
    versions.emplace(*note, *label);
    const MutexLock lock(mutex_);
    if (versions == versions_) {
      looked_ = start;
      return;
    }
  }
  outlast_shortage([&] { inspect(); });
  const MutexLock lock(mutex_);
  versions_ = versions;
  looked_ = start;
} catch (const Error& error) {
  if (error.code() != kLeaseLost) throw;
  tenure_->end(error.what());
  tenure_->require_current();
}

void Guard::look_before_change() { ours_.local ? look() : look_before_write(); }

void Guard::look_before_write() {
  tenure_->require_current();
  {
    const Moment moment = now();
    const MutexLock lock(mutex_);
    if (looked_ && moment.steady - looked_->steady < kLookLife &&
        moment.unix_seconds == looked_->unix_seconds) {
      return;
    }
  }
  look();
}

void Guard::inspect() {
  // What is expected is fixed before the reads, since this writer may be changing both files.
  const bool claimed = claimed_;
  MutexLock lock(mutex_);
  const std::optional<Stamp> expected = stamp_;
  lock.unlock();

  const std::optional<Note> note = read_note(*directory_);
  const std::optional<Stamp> stamp = read_stamp(expected);
  if (stamp && expected && stamp->epoch < expected->epoch) {
    fail(ESTALE, "{} has been overwritten with an older copy of itself", path_);
  }
  if (!tenure_->options().read_only) {
    if (note) judge_note(*note, claimed);
    if (stamp && expected) judge_stamp(*stamp, *expected);
    tenure_->require_current();
  }

  lock.lock();
  if (stamp && (!stamp_ || stamp->epoch > stamp_->epoch)) stamp_ = stamp;
  lock.unlock();
  const bool noted = note && note->token == ours_.token;
  labelled_ = stamp.has_value();
  note_lost_ = claimed && stamp && !noted;
  if (!noted || !note->knocked) return;
  try {
    set_knock(*directory_, false);
  } catch (const Error& error) {
    if (is_shortage(error.code())) throw;
    log_info("cannot answer a knock: {}", error.what());
  }
}

// Nothing unless the directory has a label of this member.
std::optional<Stamp> Guard::read_stamp(const std::optional<Stamp>& expected) const {
  const Caching caching = fresh_caching(*directory_);
  try {
    std::optional<Label> label = read_first_label(*directory_, caching);
    if (!label || label->roster.stamp != expected) {
      label = read_label(*directory_, tenure_->options().keys, caching).label;
    }
    if (!label || label->roster.pool != ours_.pool || label->disk != id_) return std::nullopt;
    return label->roster.stamp;
  } catch (const Error& error) {
    if (error.code() == ENOTSUP && !tenure_->options().read_only) {
      tenure_->end(fmt::format("a newer mendfs has labelled {}", path_));
    }
    throw;
  }
}

void Guard::judge_note(const Note& note, bool claimed) const {
  if (note.pool != ours_.pool || note.token == ours_.token || note.token == predecessor_) return;
  // An earlier writer's note comes back when the member is restored from a backup.
  if (claimed && note.term < ours_.term) return;
  tenure_->end(fmt::format("{} has claimed {}", note.writer(), path_));
}

void Guard::judge_stamp(const Stamp& stamp, const Stamp& expected) const {
  if (stamp == expected || tenure_->has_drawn(stamp)) return;
  tenure_->end(fmt::format("it has raised the epoch of {} to {}", path_, stamp.epoch));
}

void Guard::tend() {
  look();
  if (!note_lost_.exchange(false)) return;
  try {
    write_note(*directory_, ours_);
  } catch (const Error& error) {
    note_lost_ = is_shortage(error.code());
    log_info("cannot leave a note: {}", error.what());
  }
}

void Guard::claim() {
  watching_ = true;
  look();
  // A member that was wiped gets no write.
  try {
    if (labelled_) outlast_shortage([&] { write_note(*directory_, ours_); });
  } catch (const Error& error) {
    if (error.code() == kLeaseLost) tenure_->end(error.what());
    throw;
  }
  claimed_ = true;
}

void Guard::rewrite_note() {
  look();
  if (!claimed_ || !labelled_) return;
  write_note(*directory_, ours_);
  directory_->open(kNoteFile, OpenMode::update, Caching::buffered)->sync();
}

void Guard::release() {
  look();
  const std::optional<Note> found = read_note(*directory_);
  if (!labelled_ || !found || found->token != ours_.token) return;
  Note closed = ours_;
  closed.closed = true;
  write_note(*directory_, closed);
}

}  // namespace mendfs
