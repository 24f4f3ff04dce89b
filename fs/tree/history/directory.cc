#include "fs/tree/history/directory.h"

#include <algorithm>

#include "fs/tree/history/tree_view.h"

namespace mendfs {

bool names_snapshots(const View& view, InodeId directory, std::string_view name) {
  if (directory != kRootInode || name != kSnapshotsName || !has_history(view)) return false;
  const TreeView live = TreeView::holding(view, kRootInode);
  return !find_entry(live, live.stored(kRootInode), name);
}

Inode snapshots_inode(const View& view) {
  const TreeView live = TreeView::holding(view, kRootInode);
  const Inode root = load_inode(live, live.stored(kRootInode));
  Inode inode;
  inode.id = kSnapshotsInode;
  inode.parent = kRootInode;
  inode.mode = S_IFDIR | 0555;
  inode.uid = root.uid;
  inode.gid = root.gid;
  for (const Snapshot& snapshot : read_snapshots(view)) {
    if (snapshot.deleted) continue;
    ++inode.size;
    inode.mtime = std::max(inode.mtime, snapshot.time);
  }
  inode.links = static_cast<uint32_t>(2 + inode.size);
  // An NFS client notices by this that the listing has changed.
  inode.mtime.nanoseconds =
      static_cast<uint32_t>((inode.size << 20) + load_history_totals(view).next_number) %
      1'000'000'000;
  inode.atime = inode.ctime = inode.mtime;
  return inode;
}

std::vector<Entry> snapshot_entries(const View& view, uint64_t cookie) {
  std::vector<Entry> entries;
  for (const Snapshot& snapshot : read_snapshots(view)) {
    const uint64_t position = kFirstCookie + snapshot.number;
    if (snapshot.deleted || (cookie >= kFirstCookie && position >= cookie)) continue;
    entries.push_back(
        {kSnapshotsInode, snapshot.name, position, root_of(snapshot.number), S_IFDIR});
  }
  std::ranges::reverse(entries);
  return entries;
}

}  // namespace mendfs
