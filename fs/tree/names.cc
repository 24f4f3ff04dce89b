// Directories: looking up, listing, making, removing and renaming.

#include <algorithm>
#include <climits>

#include "fs/tree/state.h"

namespace mendfs {
namespace {

constexpr uint32_t kMaxHardLinks = 65000;

void check_length(std::string_view name) {
  if (name.size() > kMaxNameBytes) fail(ENAMETOOLONG, "a name has over {} bytes", kMaxNameBytes);
}

void check_name(std::string_view name) {
  check_length(name);
  if (!is_name(name)) {
    fail(EINVAL, "'{}' cannot name a file", name);
  }
}

void check_node(const NewNode& node) {
  if (!is_file_type(node.mode)) fail(EINVAL, "mode {:o} has no file type", node.mode);
  if (!S_ISLNK(node.mode)) return;
  if (node.target.empty()) fail(ENOENT, "a symbolic link needs a target");
  if (node.target.size() >= PATH_MAX) fail(ENAMETOOLONG, "the link's target is too long");
}

void check_is_directory(const Inode& inode) {
  if (!inode.is_directory()) fail(ENOTDIR, "inode {} is not a directory", raw(inode.id));
}

Inode load_directory(const View& view, InodeId id) {
  Inode inode = load_inode(view, id);
  check_is_directory(inode);
  return inode;
}

// A directory that is about to gain or lose this name.
Inode load_parent(Tree::State& tree, const View& view, InodeId id, std::string_view name,
                  Timestamp now) {
  check_name(name);
  if (tree.options.show_snapshots && names_snapshots(view, id, name)) {
    fail(EROFS, "'{}' shows the snapshots", name);
  }
  Inode directory = load_directory(view, id);
  if (directory.links == 0) fail(ENOENT, "the directory of '{}' was removed", name);
  check_flags(directory, Change::grow);
  directory.mtime = directory.ctime = now;
  return directory;
}

void check_unused(const View& view, InodeId directory, std::string_view name) {
  if (find_entry(view, directory, name)) fail(EEXIST, "'{}' exists", name);
}

Entry load_entry(const View& view, InodeId directory, std::string_view name) {
  auto entry = find_entry(view, directory, name);
  if (!entry) fail(ENOENT, "'{}' does not exist", name);
  return std::move(*entry);
}

Inode load_child(const RecordView& view, const Entry& entry) {
  auto inode = find_inode(view, entry.id);
  if (!inode) fail(EIO, "'{}' has no inode: run mendfs fsck --repair", entry.name);
  return std::move(*inode);
}

// The inode of a name that is about to go.
Inode load_leaving(const View& view, const Inode& directory, const Entry& entry) {
  Inode child = load_child(view, entry);
  check_flags(directory, Change::other);
  check_flags(child, Change::other);
  return child;
}

// It is not yet saved, and has no name.
Inode new_child(Txn& txn, const Inode& parent, const NewNode& node) {
  Inode child = new_inode(txn, node, parent.ctime);
  if ((parent.mode & S_ISGID) != 0) {
    child.gid = parent.gid;
    if (child.is_directory()) child.mode |= S_ISGID;
  }
  if (child.is_file() || child.is_directory()) child.flags = parent.flags & kNoCompression;
  if (!S_ISLNK(child.mode)) inherit_acl(txn, parent, child, node.umask);
  return child;
}

// Takes the name from an inode that the caller expects to be a directory, or not to be one.
void remove_name(Txn& txn, Inode& directory, const Entry& entry, Inode& child, bool as_directory) {
  if (as_directory && !child.is_directory()) fail(ENOTDIR, "'{}' is not a directory", entry.name);
  if (!as_directory && child.is_directory()) fail(EISDIR, "'{}' is a directory", entry.name);
  if (as_directory && child.size > 0) fail(ENOTEMPTY, "'{}' is not empty", entry.name);
  detach(txn, directory, entry, child);
  if (as_directory) child.links = 0;
}

void remove(Tree::State& tree, InodeId directory_id, std::string_view name, bool as_directory) {
  const auto pass = tree.changing_only(directory_id, [&](const View& view) {
    const std::optional<Entry> entry = find_entry(view, directory_id, name);
    return entry ? entry->id : directory_id;
  });
  tree.store.log().admit(false);
  Inode child;
  std::optional<uint64_t> rest;
  with_txn(tree.meta, [&](Txn& txn) {
    Inode directory = load_parent(tree, txn, directory_id, name, tree.options.clock());
    const Entry entry = load_entry(txn, directory_id, name);
    child = load_leaving(txn, directory, entry);
    remove_name(txn, directory, entry, child, as_directory);
    save_inode(txn, directory);
    rest = tree.settle_step(txn, child);
  });
  tree.settle(child.id, rest);
}

void check_not_inside(const View& view, InodeId directory, const Entry& moved) {
  if (!S_ISDIR(moved.type) || directory == moved.directory) return;
  for (uint64_t steps = load_totals(view).next_id; directory != kRootInode; --steps) {
    if (directory == moved.id) fail(EINVAL, "'{}' cannot move into itself", moved.name);
    if (steps == 0) fail(EIO, "directories form a loop: run mendfs fsck --repair");
    directory = load_inode(view, directory).parent;
  }
}

// Every name that stays keeps its cookie, and so its place in a listing that is under way. Returns
// the inode that was replaced, unsaved.
std::optional<Inode> move_entry(Txn& txn, Inode& from, const Entry& source, Inode& to,
                                std::string_view name, RenameMode mode,
                                const std::optional<NewNode>& successor) {
  if (mode == RenameMode::no_replace) check_unused(txn, to.id, name);
  const auto target =
      mode == RenameMode::exchange ? load_entry(txn, to.id, name) : find_entry(txn, to.id, name);
  if (target && target->id == source.id) return std::nullopt;
  check_not_inside(txn, to.id, source);

  Inode moved = load_leaving(txn, from, source);
  std::optional<Inode> replaced;
  uint64_t cookie = from.id == to.id && !successor ? source.cookie : 0;
  if (target) cookie = target->cookie;
  if (target && mode == RenameMode::exchange) {
    check_not_inside(txn, from.id, *target);
    Inode other = load_leaving(txn, to, *target);
    detach(txn, from, source, moved);
    detach(txn, to, *target, other);
    attach(txn, from, source.name, other, source.cookie);
    save_inode(txn, other);
  } else {
    if (target) {
      replaced = load_leaving(txn, to, *target);
      remove_name(txn, to, *target, *replaced, moved.is_directory());
    }
    detach(txn, from, source, moved);
  }
  attach(txn, to, name, moved, cookie);
  if (successor) {
    Inode made = new_child(txn, from, *successor);
    attach(txn, from, source.name, made, source.cookie);
    save_inode(txn, made);
  }
  save_inode(txn, moved);
  save_inode(txn, from);
  save_inode(txn, to);
  return replaced;
}

// These take and give the ids that callers know.

std::optional<Inode> find_shown(const View& view, InodeId id) {
  if (id == kSnapshotsInode) return snapshots_inode(view);
  const TreeView tree = TreeView::holding(view, id);
  const auto inode = find_inode(tree, tree.stored(id));
  return inode ? std::optional(as_shown(tree, *inode)) : std::nullopt;
}

std::optional<Inode> find_relative(const View& view, InodeId id, bool parent) {
  std::optional<Inode> inode = find_shown(view, id);
  if (parent) {
    if (!inode) fail(ESTALE, "inode {} does not exist", raw(id));
    check_is_directory(*inode);
    inode = find_shown(view, inode->parent);
  }
  // The kernel asks only for an inode that it has let go, though its word of that may be late.
  return inode && inode->links > 0 ? inode : std::nullopt;
}

std::optional<Inode> find_child(const View& view, InodeId directory, std::string_view name) {
  if (directory == kSnapshotsInode) {
    const auto snapshot = find_snapshot(view, name);
    return snapshot ? find_shown(view, root_of(snapshot->number)) : std::nullopt;
  }
  const TreeView tree = TreeView::holding(view, directory);
  if (const auto entry = find_entry(tree, tree.stored(directory), name)) {
    return as_shown(tree, load_child(tree, *entry));
  }
  check_is_directory(load_inode(tree, tree.stored(directory)));
  return std::nullopt;
}

}  // namespace

void attach(Txn& txn, Inode& directory, std::string_view name, Inode& child, uint64_t cookie) {
  if (cookie == 0) cookie = directory.next_cookie++;
  save_entry(txn, {directory.id, std::string(name), cookie, child.id, child.mode & S_IFMT});
  ++directory.size;
  ++(child.is_directory() ? directory : child).links;
  if (child.is_directory()) child.parent = directory.id;
  child.ctime = directory.ctime;
}

void detach(Txn& txn, Inode& directory, const Entry& entry, Inode& child) {
  erase_entry(txn, entry);
  --directory.size;
  --(child.is_directory() ? directory : child).links;
  child.ctime = directory.ctime;
}

std::optional<Attributes> Tree::lookup(InodeId directory, std::string_view name, Hold hold) const {
  check_length(name);
  return with_view(state_->meta, [&](const View& view) -> std::optional<Attributes> {
    const bool shown = state_->options.show_snapshots;
    if (!shown && number_in(directory) != kOwnLine) return std::nullopt;
    std::optional<Inode> inode = name == "." || name == ".."
                                     ? find_relative(view, directory, name == "..")
                                     : find_child(view, directory, name);
    if (!inode && shown && names_snapshots(view, directory, name)) inode = snapshots_inode(view);
    return inode ? std::optional(state_->hand_out(*inode, hold)) : std::nullopt;
  });
}

std::optional<Attributes> Tree::resolve(std::string_view path) const {
  std::optional<Attributes> found = attributes(kRootInode);
  while (found && !path.empty()) {
    const std::string_view name = path.substr(0, path.find('/'));
    if (!name.empty()) found = lookup(found->id, name);
    path.remove_prefix(std::min(path.size(), name.size() + 1));
  }
  return found;
}

Attributes Tree::make(InodeId directory, std::string_view name, const NewNode& node, Hold hold) {
  const auto pass = state_->changing(directory);
  check_node(node);
  state_->store.log().admit(true);
  return with_txn(state_->meta, [&](Txn& txn) {
    Inode parent = load_parent(*state_, txn, directory, name, state_->options.clock());
    check_unused(txn, directory, name);
    Inode child = new_child(txn, parent, node);
    attach(txn, parent, name, child);
    save_inode(txn, parent);
    save_inode(txn, child);
    return state_->hand_out(child, hold);
  });
}

Attributes Tree::make_unnamed(InodeId directory, const NewNode& node) {
  const auto pass = state_->changing(directory);
  if (!S_ISREG(node.mode)) fail(EINVAL, "only a regular file can be made without a name");
  state_->store.log().admit(true);
  return with_txn(state_->meta, [&](Txn& txn) {
    Inode parent = load_directory(txn, directory);
    check_flags(parent, Change::grow);
    parent.ctime = state_->options.clock();  // For the child: the directory is not saved.
    const Inode child = new_child(txn, parent, node);
    save_inode(txn, child);
    txn.put(key_of(Table::orphan, child.id), "");
    return state_->hand_out(child, Hold::yes);
  });
}

Attributes Tree::link(InodeId id, InodeId directory, std::string_view name, Hold hold) {
  const auto pass = state_->changing(directory);
  if (number_in(id) != kOwnLine) fail(EXDEV, "a file of a snapshot can be copied, but not linked");
  state_->store.log().admit(true);
  return with_txn(state_->meta, [&](Txn& txn) {
    Inode parent = load_parent(*state_, txn, directory, name, state_->options.clock());
    check_unused(txn, directory, name);
    Inode child = load_inode(txn, id);
    if (child.is_directory()) fail(EPERM, "a directory cannot have a second name");
    check_flags(child, Change::other);
    // Only the caller can tell an unnamed file from a removed one that is still open.
    if (child.links == 0 && !state_->references.held(id)) {
      fail(ENOENT, "the file to link as '{}' was removed", name);
    }
    if (child.links >= kMaxHardLinks) fail(EMLINK, "a file has at most {} names", kMaxHardLinks);
    if (child.links == 0 && !child.trimming) txn.erase(key_of(Table::orphan, id));
    attach(txn, parent, name, child);
    save_inode(txn, parent);
    save_inode(txn, child);
    return state_->hand_out(child, hold);
  });
}

void Tree::unlink(InodeId directory, std::string_view name) {
  remove(*state_, directory, name, false);
}

void Tree::remove_directory(InodeId directory, std::string_view name) {
  remove(*state_, directory, name, true);
}

void Tree::rename(InodeId from_directory, std::string_view from_name, InodeId to_directory,
                  std::string_view to_name, RenameMode mode,
                  const std::optional<NewNode>& successor) {
  const auto pass = state_->changing(from_directory, to_directory);
  if (successor) check_node(*successor);
  if (successor && mode == RenameMode::exchange) fail(EINVAL, "an exchange leaves no name free");
  if (to_name.size() > from_name.size()) state_->store.log().admit_slight_growth();
  state_->store.log().admit(successor.has_value());
  std::optional<Inode> replaced;
  std::optional<uint64_t> rest;
  with_txn(state_->meta, [&](Txn& txn) {
    const Timestamp now = state_->options.clock();
    Inode from = load_parent(*state_, txn, from_directory, from_name, now);
    Inode to = load_parent(*state_, txn, to_directory, to_name, now);
    const Entry source = load_entry(txn, from_directory, from_name);
    replaced =
        move_entry(txn, from, source, from.id == to.id ? from : to, to_name, mode, successor);
    if (replaced) rest = state_->settle_step(txn, *replaced);
  });
  if (replaced) state_->settle(replaced->id, rest);
}

std::vector<ListedEntry> Tree::list(InodeId directory, uint64_t cookie, size_t limit,
                                    Detail detail) const {
  return state_->with_inode(directory, [&](const TreeView& tree, const Inode& self) {
    check_is_directory(self);
    std::vector<ListedEntry> listed;
    // Of an entry with the ids that callers know.
    const auto attributes_of = [&](const Entry& entry) {
      if (detail == Detail::names) return Attributes{.id = entry.id, .mode = entry.type};
      const bool near = entry.id != kSnapshotsInode && number_in(entry.id) == number_in(directory);
      std::optional<Inode> inode = near && directory != kSnapshotsInode
                                       ? find_inode(tree, tree.stored(entry.id))
                                       : find_shown(tree.view(), entry.id);
      if (!inode) fail(EIO, "'{}' has no inode: run mendfs fsck --repair", entry.name);
      inode->id = entry.id;
      return state_->hand_out(*inode, Hold::no);
    };
    const auto add = [&](const Entry& entry) {
      if (listed.size() < limit) listed.push_back({entry.name, entry.cookie, attributes_of(entry)});
      return listed.size() < limit;
    };
    if (self.links == 0) return listed;
    if (cookie < 1) add({directory, ".", 1, directory, S_IFDIR});
    if (cookie < 2) add({directory, "..", 2, as_shown(tree, self).parent, S_IFDIR});
    if (self.size == 0 || cookie == kFirstCookie) return listed;
    if (directory == kSnapshotsInode) {
      for (const Entry& entry : snapshot_entries(tree.view(), cookie)) add(entry);
      return listed;
    }
    const uint64_t below = cookie < kFirstCookie ? self.next_cookie : cookie;
    tree.scan(key_of(Table::cookie, self.id), cookie_key(self.id, below - 1),
              [&](std::string_view key, std::string_view value) {
                Entry entry = decode_cookie(key, value);
                entry.id = tree.shown(entry.id);
                return add(entry);
              });
    return listed;
  });
}

}  // namespace mendfs
