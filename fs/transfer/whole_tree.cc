#include "fs/transfer/whole_tree.h"

#include <unordered_set>

#include "fs/transfer/stream.h"

namespace mendfs {
namespace {

constexpr size_t kMostKnownDirectories = size_t{1} << 18;

class Reach {
 public:
  Reach(MetaStore& meta, InodeId root, const std::function<void()>& pulse)
      : meta_(meta), root_(root), pulse_(pulse) {}

  void check(const Inode& inode) {
    count_step();
    if (!inode.is_directory() && inode.links == 0) refuse_nameless(inode.id);
    if (!inode.is_directory() || inode.id == root_) return;
    if (rooted_.size() > kMostKnownDirectories) rooted_.clear();
    std::unordered_set<InodeId> path{inode.id};
    for (InodeId at = inode.id, up = inode.parent; up != root_ && !rooted_.contains(up);) {
      if (up == InodeId{}) refuse_nameless(at);
      if (!path.insert(up).second) {
        refuse_stream(fmt::format("directory {} lies inside itself", local_id(up)));
      }
      at = up;
      up = with_view(meta_, [&](const View& view) { return load_inode(view, at).parent; });
      count_step();
    }
    rooted_.merge(path);
  }

 private:
  [[noreturn]] static void refuse_nameless(InodeId id) {
    refuse_stream(fmt::format("inode {} is left without a name", local_id(id)));
  }

  void count_step() {
    if (++steps_ % kStepRecords == 0) pulse_();
  }

  MetaStore& meta_;
  const InodeId root_;
  const std::function<void()>& pulse_;
  std::unordered_set<InodeId> rooted_;
  uint64_t steps_ = 0;
};

}  // namespace

// Whatever gains or loses a name is changed, so any new loop has a changed directory in it.
void check_whole_tree(MetaStore& meta, const Interval& interval,
                      const std::function<void()>& pulse) {
  const InodeId root = root_of(interval.line);
  if (!with_view(meta, [&](const View& view) { return find_inode(view, root).has_value(); })) {
    refuse_stream("it has no root directory");
  }
  Reach reach(meta, root, pulse);
  for_each_change(meta, interval, Table::inode, key_of(Table::inode, root),
                  [&](const RecordChange& change) {
                    const InodeId id{id_in_key(change.key)};
                    if (change.after) reach.check(decode_inode(id, *change.after));
                    return true;
                  });
}

}  // namespace mendfs
