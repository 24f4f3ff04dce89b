// A Tree's life, and the life of its inodes: attributes, references, truncation and removal.

#include "fs/tree/tree.h"

#include <algorithm>
#include <ctime>
#include <limits>

#include "base/log.h"
#include "fs/disk/label.h"
#include "fs/tree/extents.h"
#include "fs/tree/history/versions.h"
#include "fs/tree/reservations.h"
#include "fs/tree/state.h"

namespace mendfs {
namespace {

void erase_inode(Txn& txn, const Inode& inode) {
  if (inode.xattr_name_bytes > 0) {
    const std::string prefix = key_of(Table::xattr, inode.id);
    for (const Record& xattr : read_records(txn, prefix, prefix, SIZE_MAX))
      change_record(txn, xattr.key, std::nullopt);
  }
  erase_birth(txn, inode);
  change_record(txn, key_of(Table::inode, inode.id), std::nullopt);
  InodeTotals totals = load_totals(txn);
  --totals.inodes;
  save_totals(txn, totals);
}

void resize(Inode& file, uint64_t size) {
  if (size > kMaxFileBytes) fail(EFBIG, "a file cannot hold {} bytes", size);
  if (size < file.size && file.stored_bytes > 0) file.trimming = true;
  file.size = size;
}

Timestamp checked_time(Timestamp time) {
  if (time.nanoseconds > 999'999'999) fail(EINVAL, "a time has too many nanoseconds");
  return time;
}

bool is_due(const Inode& inode, AtimeRule rule, Timestamp now) {
  constexpr int64_t kDay = 86400;
  if (rule == AtimeRule::never || inode.atime == now) return false;
  return rule == AtimeRule::always || inode.atime <= std::max(inode.mtime, inode.ctime) ||
         inode.atime.seconds <= now.seconds - kDay;
}

}  // namespace

timespec to_timespec(Timestamp time) {
  using Range = std::numeric_limits<time_t>;
  return {
      .tv_sec = static_cast<time_t>(std::clamp<int64_t>(time.seconds, Range::min(), Range::max())),
      .tv_nsec = static_cast<long>(time.nanoseconds)};
}

Timestamp wall_clock() {
  // A finer clock would make a file here look newer than one that was written later elsewhere.
  timespec now{};
  clock_gettime(CLOCK_REALTIME_COARSE, &now);
  return {now.tv_sec, static_cast<uint32_t>(now.tv_nsec)};
}

void check_flags(const Attributes& inode, Change change) {
  if ((inode.flags & kImmutable) != 0) fail(EPERM, "inode {} is immutable", raw(inode.id));
  if ((inode.flags & kAppendOnly) != 0 && change != Change::grow) {
    fail(EPERM, "inode {} is append-only", raw(inode.id));
  }
}

void check_is_file(const Inode& inode) {
  if (!inode.is_file()) {
    fail(inode.is_directory() ? EISDIR : EINVAL, "inode {} is not a regular file", raw(inode.id));
  }
}

Inode load_file(const RecordView& view, InodeId id) {
  Inode inode = load_inode(view, id);
  check_is_file(inode);
  return inode;
}

Inode as_shown(const TreeView& tree, Inode inode) {
  inode.id = tree.shown(inode.id);
  if (!inode.is_directory()) return inode;
  const bool top = number_in(inode.id) != kOwnLine && local_id(inode.id) == raw(kRootInode);
  inode.parent = top ? kSnapshotsInode : tree.shown(inode.parent);
  return inode;
}

Gate::Pass Tree::State::writing(InodeId id) {
  if (number_in(id) != kOwnLine) fail(EROFS, "snapshots are read-only");
  return gate.enter();
}

Gate::Pass Tree::State::changing(InodeId id, InodeId other) {
  Gate::Pass pass = writing(std::max(id, other));
  // Even a delete then adds records, and must leave room for deleting a snapshot.
  if (snapshots.keeps_versions()) store.log().admit_slight_growth();
  return pass;
}

// A file that no snapshot has leaves no versions, so a full pool can always be rid of it.
Gate::Pass Tree::State::changing_only(InodeId id,
                                      const std::function<InodeId(const View&)>& subject) {
  Gate::Pass pass = writing(id);
  const auto is_kept = [&](const View& view) {
    return local_id(subject(view)) < load_line(view, kOwnLine).next_id;
  };
  if (snapshots.keeps_versions() && with_view(meta, is_kept)) store.log().admit_slight_growth();
  return pass;
}

Attributes Tree::State::hand_out(const Inode& inode, Hold hold) {
  if (hold == Hold::yes) references.add(inode.id);
  Attributes attributes = static_cast<const Attributes&>(inode);
  if (const auto found = reserved.find(inode.id); found != reserved.end())
    attributes.reserved_bytes = found->second;
  return attributes;
}

std::optional<uint64_t> Tree::State::settle_step(Txn& txn, Inode& inode, uint64_t from) {
  const bool was_unsettled = inode.unsettled();
  const bool dead = inode.links == 0 && !references.held(inode.id);
  if (dead && inode.is_file()) {
    resize(inode, 0);
    unreserve(*this, txn, inode.id, 0, kMaxFileBytes);
  }

  std::optional<uint64_t> next;
  if (inode.trimming) {
    from = std::max(from, inode.size);
    const auto extents = find_extents(txn, inode.id, from, kMaxFileBytes, kStepRecords);
    inode.stored_bytes -= cut_extents(store, txn, extents, from, kMaxFileBytes);
    if (extents.size() == kStepRecords) {
      next = extents.back().end();
    } else if (from > inode.size) {
      next = 0;  // The file may have shrunk again since the first step.
    }
    inode.trimming = next.has_value();
  }

  const bool gone = dead && !next;
  gone ? erase_inode(txn, inode) : save_inode(txn, inode);
  if (!gone && inode.unsettled()) {
    txn.put(key_of(Table::orphan, inode.id), "");
  } else if (was_unsettled) {
    txn.erase(key_of(Table::orphan, inode.id));
  }
  return next;
}

void Tree::State::settle(InodeId id, std::optional<uint64_t> from) {
  while (from) {
    store.log().admit(false);
    store.log().pace_bulk_changes();
    from = with_txn(meta, [&](Txn& txn) {
      auto inode = find_inode(txn, id);
      return inode ? settle_step(txn, *inode, *from) : std::nullopt;
    });
  }
}

void Tree::State::settle_orphans() {
  const std::string prefix = key_in(Table::orphan).take();
  for (std::string from = prefix;;) {
    const auto orphans = read_records(View(meta), prefix, from, kStepRecords);
    if (orphans.empty()) return;
    for (const Record& orphan : orphans) settle(InodeId{id_in_key(orphan.key)}, 0);
    from = key_after(orphans.back().key);
  }
}

Inode Tree::State::read_inode(InodeId id) const { return with_inode(id, as_shown); }

Inode Tree::State::load_for_writing(Txn& txn, InodeId id) {
  Inode file = load_file(txn, id);
  // A file that is being received gets its names last.
  if (file.links == 0 && number_in(id) == kOwnLine && !references.held(id)) {
    fail(ESTALE, "inode {} is being removed", raw(id));
  }
  // Only a call that overtakes a long truncation gets here, and has to finish it.
  for (uint64_t from = 0; file.trimming;) from = settle_step(txn, file, from).value_or(0);
  return file;
}

void Tree::format(MetaStore& meta, uint32_t uid, uint32_t gid, Timestamp now) {
  Txn txn(meta);
  save_totals(txn, {raw(kRootInode), 0});
  Inode root = new_inode(txn, {.mode = S_IFDIR | 0755, .uid = uid, .gid = gid}, now);
  root.parent = kRootInode;
  save_inode(txn, root);
}

Tree::Tree(Store& store, TreeOptions options)
    : state_(std::make_unique<State>(store, std::move(options))) {
  if (const auto& kept = state_->options.references) kept->move_to(state_->references);
}

Tree::~Tree() {
  if (const auto& kept = state_->options.references) state_->references.move_to(*kept);
}

void Tree::start_writing() {
  state_->scatter.start(state_->store);
  load_reservations(*state_);
  state_->snapshots.start_writing();
}

Snapshots& Tree::snapshots() const { return state_->snapshots; }

Store& Tree::store() const { return state_->store; }

void Tree::set_compression(Compression how) { state_->compression = how; }

void Tree::sync() { state_->store.log().sync(); }

void Tree::hold(InodeId id) const { state_->references.add(id); }

std::vector<InodeId> Tree::held() const { return state_->references.list(); }

void Tree::forget(InodeId id, uint64_t references) {
  if (!state_->references.drop(id, references) || !state_->meta.writable()) return;
  const auto pass = state_->gate.enter_even_if_frozen();
  const SharedLock freeing(state_->store.log().freeing());
  const bool orphan = with_view(state_->meta, [&](const View& view) {
    return view.get(key_of(Table::orphan, id)).has_value();
  });
  if (orphan && !state_->gate.is_frozen()) state_->settle(id, 0);
}

Attributes Tree::attributes(InodeId id) const {
  return state_->with_inode(id, [&](const TreeView& tree, const Inode& inode) {
    return state_->hand_out(as_shown(tree, inode), Hold::no);
  });
}

Attributes Tree::set_attributes(InodeId id, const AttributeChanges& changes) {
  const auto pass = state_->changing_only(id, [id](const View&) { return id; });
  state_->store.log().admit(false);
  std::optional<uint64_t> rest;
  Attributes result;
  with_txn(state_->meta, [&](Txn& txn) {
    Inode inode = changes.size ? state_->load_for_writing(txn, id) : load_inode(txn, id);
    check_flags(inode, changes.kind);
    const Timestamp now = state_->options.clock();
    if (changes.size) {
      if (*changes.size != inode.size) inode.mtime = now;
      if (*changes.size <= inode.size) unreserve(*state_, txn, id, *changes.size, kMaxFileBytes);
      resize(inode, *changes.size);
    }
    if (changes.mode) {
      inode.mode = (inode.mode & S_IFMT) | (*changes.mode & ALLPERMS);
      update_acl(txn, inode);
    }
    inode.uid = changes.uid.value_or(inode.uid);
    inode.gid = changes.gid.value_or(inode.gid);
    set_atime(txn, inode, checked_time(changes.atime.value_or(inode.atime)));
    inode.mtime = checked_time(changes.mtime.value_or(inode.mtime));
    inode.ctime = checked_time(changes.ctime.value_or(now));
    rest = state_->settle_step(txn, inode);
    result = state_->hand_out(inode, Hold::no);
  });
  if (!rest) return result;
  state_->settle(id, rest);
  return attributes(id);
}

void Tree::set_flags(InodeId id, uint32_t flags) {
  const auto pass = state_->changing(id);
  if ((flags & ~kKnownFlags) != 0) fail(EOPNOTSUPP, "flags {:#x} are not supported", flags);
  const uint32_t mode = attributes(id).mode;
  if (!S_ISREG(mode) && !S_ISDIR(mode)) fail(ENOTTY, "inode {} cannot have flags", raw(id));
  if (flags != 0 && state_->store.members().add_read_feature(kInodeFlagsFeature)) {
    log_warning(
        "chattr has set the pool's first flag: a mendfs without flags now refuses the pool");
  }
  state_->store.log().admit(false);
  Txn txn(state_->meta);
  Inode inode = load_inode(txn, id);
  if (((inode.flags ^ flags) & kNoCompression) != 0 && inode.stored_bytes > 0 &&
      state_->compression.load()) {
    note_unconverted(txn);
  }
  inode.flags = (inode.flags & ~kKnownFlags) | flags;
  inode.ctime = state_->options.clock();
  save_inode(txn, inode);
}

std::optional<Timestamp> Tree::birth_time(InodeId id) const {
  return state_->with_inode(
      id, [&](const TreeView& tree, const Inode& inode) -> std::optional<Timestamp> {
        try {
          return find_birth(tree, inode);
        } catch (const Error& error) {
          if (error.code() != EIO) throw;
          return std::nullopt;  // Damage to this record must not keep programs from the file.
        }
      });
}

bool Tree::atime_is_due(InodeId id, AtimeRule rule) const {
  if (rule == AtimeRule::never || !state_->meta.writable() || number_in(id) != kOwnLine ||
      state_->gate.is_frozen())
    return false;
  const Inode inode = state_->read_inode(id);
  return is_due(inode, rule, state_->options.clock());
}

void Tree::note_access(InodeId id, AtimeRule rule) {
  if (!atime_is_due(id, rule)) return;
  const auto pass = state_->changing(id);
  state_->store.log().admit(false);
  Txn txn(state_->meta);
  const Line line = load_line(txn, kOwnLine);
  Inode inode = load_inode(txn, id);
  set_atime(txn, inode, state_->options.clock());
  save_inode(txn, inode);
  if (!line.changed) save_line(txn, line);  // Reading calls for no new snapshot.
}

std::string Tree::read_link(InodeId id) const {
  const Inode inode = state_->read_inode(id);
  if (!S_ISLNK(inode.mode)) fail(EINVAL, "inode {} is not a symbolic link", raw(id));
  return inode.target;
}

uint64_t Tree::inode_count() const { return load_totals(View(state_->meta)).inodes; }

}  // namespace mendfs
