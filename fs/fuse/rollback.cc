#include "fs/fuse/rollback.h"

#include <algorithm>
#include <cerrno>
#include <exception>
#include <vector>

#include "base/error.h"
#include "fs/tree/history/changes.h"
#include "fs/tree/history/snapshots.h"

namespace mendfs {
namespace {

// Their attributes, ACLs, pages, link targets and listings. Dirty pages are written first.
void drop_live_inodes(fuse_session* session, const Tree& tree) {
  fuse_lowlevel_notify_inval_inode(session, raw(kRootInode), 0, 0);
  for (const InodeId id : tree.held()) {
    if (number_in(id) == kOwnLine) fuse_lowlevel_notify_inval_inode(session, raw(id), 0, 0);
  }
}

// Only those that changed, since dropping a name also unmounts what is mounted below it.
void drop_names(fuse_session* session, Tree& tree, const Snapshot& target, const Snapshot& before) {
  MetaStore& meta = tree.store().meta();
  const auto drop = [&](InodeId directory, const std::string& name) {
    fuse_lowlevel_notify_inval_entry(session, raw(directory), name.c_str(), name.size());
  };
  if (target.line == kOwnLine) {
    for_each_change(meta, {kOwnLine, target, before}, Table::entry, "", [&](auto& change) {
      if (change.before == change.after) return true;
      const Entry entry = decode_entry(change.key, change.before ? *change.before : *change.after);
      drop(entry.directory, entry.name);
      return true;
    });
    return;
  }
  // All other directories are new.
  for (const uint32_t number : {target.number, before.number}) {
    for (uint64_t cookie = kFirstCookie - 1;;) {
      const auto page = tree.list(root_of(number), cookie, kStepRecords, Detail::names);
      if (page.empty()) break;
      for (const ListedEntry& entry : page) drop(kRootInode, entry.name);
      cookie = page.back().cookie;
    }
  }
}

}  // namespace

Snapshot Rollbacks::run(fuse_session* session, Tree& tree, const std::string& name,
                        const std::string& name_of_present) {
  Snapshots& snapshots = tree.snapshots();
  const auto target = snapshots.hold(name);
  // What mappings have changed belongs to the present, and must not land on the restored files.
  drop_live_inodes(session, tree);

  std::exception_ptr failure;
  std::shared_ptr<const Snapshot> before;
  {
    const MutexLock first_in_queue(queue_);
    const MutexLock lock(appending_);
    try {
      snapshots.rollback(name, name_of_present);
    } catch (const Error& error) {
      if (error.code() == EEXIST) throw;
      failure = std::current_exception();  // It may have begun, and then it shows.
    }
    try {
      before = snapshots.hold(name_of_present);
      if (target->line == kOwnLine) note_inodes(tree, *target, *before);
    } catch (const Error&) {
      if (!failure) failure = std::current_exception();
    }
  }
  drop_live_inodes(session, tree);
  if (before) drop_names(session, tree, *target, *before);
  if (failure) std::rethrow_exception(failure);
  return *before;
}

void Rollbacks::note_inodes(Tree& tree, const Snapshot& target, const Snapshot& before) {
  std::vector<InodeId> held = tree.held();
  std::ranges::sort(held);
  const auto note = [&](const RecordChange& change) {
    const InodeId id{id_in_key(change.key)};
    if (!change.before || !change.after || !std::ranges::binary_search(held, id)) return true;
    const Inode restored = decode_inode(id, *change.before);
    const Inode known = decode_inode(id, *change.after);
    const MutexLock lock(mutex_);
    if (known.is_directory() && known.links == 0 && restored.links > 0) ++revivals_[id];
    if (known.is_file() && known.size != restored.size) resized_.insert(id);
    any_ = true;
    return true;
  };
  for_each_change(tree.store().meta(), {kOwnLine, target, before}, Table::inode, "", note);
}

uint32_t Rollbacks::generation(const Attributes& inode) {
  if (!any_) return inode.generation;
  const MutexLock lock(mutex_);
  const auto found = revivals_.find(inode.id);
  return inode.generation + (found == revivals_.end() ? 0 : found->second);
}

bool Rollbacks::append(Tree& tree, InodeId id, uint64_t offset, Bytes data) {
  MutexLock in_queue(queue_);
  const SharedLock no_rollback(appending_);
  in_queue.unlock();
  uint64_t end = offset;
  if (any_) {
    MutexLock lock(mutex_);
    if (resized_.contains(id)) {
      lock.unlock();
      end = tree.attributes(id).size;
      lock.lock();
      if (end == offset) resized_.erase(id);
    }
  }
  tree.write(id, end, data);
  return end != offset;
}

}  // namespace mendfs
