#pragma once

#include <atomic>
#include <functional>
#include <unordered_map>

#include "fs/tree/gate.h"
#include "fs/tree/history/directory.h"
#include "fs/tree/history/snapshots.h"
#include "fs/tree/history/tree_view.h"
#include "fs/tree/order.h"
#include "fs/tree/read_ahead.h"
#include "fs/tree/records.h"
#include "fs/tree/references.h"
#include "fs/tree/runs.h"
#include "fs/tree/tree.h"

// What the files that implement Tree share.

namespace mendfs {

struct Tree::State {
  State(Store& store_in, TreeOptions options_in)
      : store(store_in), meta(store_in.meta()), options(std::move(options_in)) {}

  // Under the metadata lock, so that no removal comes between finding an inode and holding it.
  Attributes hand_out(const Inode& inode, Hold hold);

  // Saves an inode that has lost a name or shrunk, and drops one step's worth of what it no longer
  // needs: all of it, once it has neither name nor reference. The search for extents starts at
  // `from`, if that is beyond the size. Returns where to go on, if anything is left to do.
  std::optional<uint64_t> settle_step(Txn& txn, Inode& inode, uint64_t from = 0);
  // Does the remaining steps, each in a Txn of its own.
  void settle(InodeId id, std::optional<uint64_t> from);
  void settle_orphans();
  // To be held by every call that changes these inodes. Throws EROFS for those of a snapshot.
  [[nodiscard]] Gate::Pass changing(InodeId id, InodeId other = kRootInode);
  // The same for a call that only unlinks or alters the inode that `subject` finds.
  [[nodiscard]] Gate::Pass changing_only(InodeId id,
                                         const std::function<InodeId(const View&)>& subject);
  // The same for a part of a write, which may have been promised its room.
  [[nodiscard]] Gate::Pass writing(InodeId id);
  // Returns work(tree, inode): the tree that has the id, and its inode as that stores it.
  template <typename Work>
  auto with_inode(InodeId id, const Work& work) const;
  // In a View of its own, and with the ids that callers know.
  [[nodiscard]] Inode read_inode(InodeId id) const;
  // A regular file with no extent beyond its size, so that it may grow.
  Inode load_for_writing(Txn& txn, InodeId id);

  Store& store;
  MetaStore& meta;
  const TreeOptions options;
  Gate gate;
  Snapshots snapshots{*this};
  References references;
  ScatterWatch scatter;
  std::atomic<Compression> compression;
  std::atomic<InodeId> shrinking{};  // The last file whose last run did.
  RunCache runs;
  ReadAhead read_ahead{[this](size_t readers) { return store.log().read_ahead_bytes(readers); }};
  std::unordered_map<InodeId, uint64_t> reserved;  // Bytes by file. Under the metadata lock.
};

// With the ids that callers know.
Inode as_shown(const TreeView& tree, Inode inode);

template <typename Work>
auto Tree::State::with_inode(InodeId id, const Work& work) const {
  return with_view(meta, [&](const View& view) {
    if (id == kSnapshotsInode) return work(TreeView(view, std::nullopt), snapshots_inode(view));
    const TreeView tree = TreeView::holding(view, id);
    return work(tree, load_inode(tree, tree.stored(id)));
  });
}

// Throws EISDIR or EINVAL for anything but a regular file.
void check_is_file(const Inode& inode);
Inode load_file(const RecordView& view, InodeId id);

// These count the name in both inodes, and save neither. A cookie of 0 asks for a new one.
void attach(Txn& txn, Inode& directory, std::string_view name, Inode& child, uint64_t cookie = 0);
void detach(Txn& txn, Inode& directory, const Entry& entry, Inode& child);

// Throws unless an attribute can have this name and value.
void check_xattr(std::string_view name, std::string_view value);
// These count the name in the inode, and do not save that.
void put_xattr(Txn& txn, Inode& inode, std::string_view name, std::string value);
bool erase_xattr(Txn& txn, Inode& inode, std::string_view name);

// Gives a new inode its directory's default ACL, or else applies the umask.
void inherit_acl(Txn& txn, const Inode& directory, Inode& child, uint32_t umask);
// Makes the access ACL, if any, agree with a changed mode.
void update_acl(Txn& txn, Inode& inode);

}  // namespace mendfs
