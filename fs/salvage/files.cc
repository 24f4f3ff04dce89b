// Each name and each extent is stored twice, far apart. So a gap in one table is usually made good
// from the other. What the older copy says counts only where nothing newer contradicts it.

#include <algorithm>
#include <set>

#include "fs/salvage/mending.h"
#include "fs/tree/history/catalog.h"
#include "fs/tree/rules.h"

namespace mendfs {
namespace {

constexpr uint32_t kLongestLostExtent = 1U << 31;
constexpr int kMostLostExtentsPerHole = 1 << 16;

class FileMender {
 public:
  FileMender(Txn& txn, Mending& mending) : txn_(txn), mending_(mending) {}

  void run() {
    mend_names();
    mend_extents();
    mend_inodes();
    mend_totals();
    std::vector<InodeId> nameless;
    for_each_record(txn_, Table::inode, [&](const Record& record) {
      const Inode inode = decode_inode(InodeId{id_in_key(record.key)}, record.value);
      if (load_line(txn_, number_in(inode.id)).in_flux()) return;
      if (!named_.contains(inode.id) && inode.links > 0) {
        if (was_deleted(inode)) return txn_.erase(record.key);
        mending_.covered[inode.id] = "its name is lost";
      }
      if (inode.is_file()) mend_contents(inode, record);
      note_lost_lists(inode);
    });
  }

 private:
  void mend_names() {
    for_each_record(txn_, Table::entry, [&](const Record& record) {
      if (mending_.is_certain(record.key)) return;
      const Entry entry = decode_entry(record.key, record.value);
      for (const std::string& twin :
           {cookie_key(entry.directory, entry.cookie), back_link_key(entry)}) {
        if (mending_.is_certain(twin) && !pin_record(txn_, mending_, twin)) txn_.erase(record.key);
      }
    });
    for_each_record(txn_, Table::back_link, [&](const Record& record) {
      if (!mending_.is_certain(record.key)) return;
      Decoder in(std::string_view(record.key).substr(1), "back link");
      in.u64();
      const InodeId directory{in.varint()};
      pin_record(txn_, mending_, cookie_key(directory, in.varint()));
    });
    for_each_record(txn_, Table::cookie, [&](const Record& record) {
      const Entry entry = decode_cookie(record.key, record.value);
      if (mending_.is_certain(record.key) &&
          mending_.in_gap(entry_key(entry.directory, entry.name))) {
        save_entry(txn_, entry);
      }
    });
  }

  [[nodiscard]] bool is_trusted(const Extent& extent) const {
    return mending_.is_certain(extent_key(extent)) || mending_.is_certain(reverse_key(extent));
  }

  void mend_extents() {
    const auto mend_twin = [&](const Record& record) {
      const Extent extent = decode_extent(record.key, record.value);
      const std::string twin = reverse_key(extent);
      if (!mending_.is_certain(record.key) && mending_.is_certain(twin)) {
        const auto value = pin_record(txn_, mending_, twin);
        if (!value || decode_reverse(twin, *value) != extent) return txn_.erase(record.key);
      }
      if (mending_.in_gap(twin) && is_trusted(extent)) save_extent(txn_, extent);
    };
    for_each_record(txn_, Table::extent, mend_twin);
    for_each_record(txn_, Table::dead_extent, mend_twin);
    for_each_record(txn_, Table::reverse, [&](const Record& record) {
      const Extent extent = decode_reverse(record.key, record.value);
      const std::string twin = extent_key(extent);
      if (mending_.is_certain(record.key) && mending_.in_gap(twin)) save_extent(txn_, extent);
    });
    for_each_record(txn_, Table::reverse, [&](const Record& record) {
      if (check_reverse(txn_, record)) txn_.erase(record.key);
    });
  }

  // The tree's rules would drop a name or an extent that has no inode.
  void mend_inodes() {
    need_inode(kRootInode, S_IFDIR);
    named_.insert(kRootInode);
    for (const Line& line : read_lines(txn_)) {
      if (!line.in_flux()) need_inode(root_of(line.number), S_IFDIR);
      named_.insert(root_of(line.number));
    }
    for_each_record(txn_, Table::entry, [&](const Record& record) {
      const Entry entry = decode_entry(record.key, record.value);
      named_.insert(entry.id);
      need_inode(entry.directory, S_IFDIR);
      give_out_cookie(entry);
      if (need_inode(entry.id, entry.type)) return;
      mending_.covered[entry.directory] = fmt::format("'{}' in it is lost", entry.name);
    });
    for_each_record(txn_, Table::extent, [&](const Record& record) {
      need_inode(InodeId{id_in_key(record.key)}, S_IFREG);
    });
  }

  // So that a name which the salvage adds takes no other's place.
  void give_out_cookie(const Entry& entry) {
    if (!mending_.in_gap(key_of(Table::inode, entry.directory))) return;
    auto directory = find_inode(txn_, entry.directory);
    if (!directory || directory->next_cookie > entry.cookie) return;
    directory->next_cookie = entry.cookie + 1;
    save_inode(txn_, *directory);
  }

  // False if it is gone, and cannot be made up.
  bool need_inode(InodeId id, uint32_t type) {
    const std::string key = key_of(Table::inode, id);
    if (!mending_.in_gap(key) || pin_record(txn_, mending_, key)) return true;
    if (mending_.is_certain(key) || (!S_ISDIR(type) && !S_ISREG(type)))
      return mending_.is_certain(key);
    Inode inode;
    inode.id = id;
    inode.mode = type | (S_ISDIR(type) ? 0700 : 0600);
    inode.links = S_ISDIR(type) ? 2 : 1;
    inode.uid = mending_.members.owner();
    inode.parent = root_of(number_in(id));
    save_inode(txn_, inode);
    made_up_.insert(id);
    mending_.covered[id] =
        S_ISDIR(type)
            ? "its owner, mode, flags and times are lost"
            : "its owner, mode, flags, times and size are lost: a hole at its end would be missing";
    return true;
  }

  void mend_totals() {
    const std::string key = key_in(Table::tree_state).take();
    if (!mending_.in_gap(key)) return;
    InodeTotals totals = pin_record(txn_, mending_, key) ? load_totals(txn_) : InodeTotals{};
    const auto pass = [&](uint64_t id) {
      if (id < kLocalIds) totals.next_id = std::max(totals.next_id, id + 1);
    };
    for (const Table table : {Table::back_link, Table::inode, Table::birth, Table::xattr}) {
      for_each_record(txn_, table, [&](const Record& record) { pass(id_in_key(record.key)); });
    }
    for (const InodeId id : named_) pass(raw(id));
    totals.next_id = std::max(totals.next_id, load_line(txn_, kOwnLine).next_id);
    save_totals(txn_, totals);
  }

  // Only the older copy has it, and nothing newer refers to it.
  [[nodiscard]] bool was_deleted(const Inode& inode) const {
    const std::string links = key_of(Table::back_link, inode.id);
    return !mending_.is_certain(key_of(Table::inode, inode.id)) && !made_up_.contains(inode.id) &&
           !mending_.touches_gap(links) && read_records(txn_, links, links, 1).empty();
  }

  void note_lost_lists(const Inode& inode) {
    const auto lost = [&](Table table) { return mending_.touches_gap(key_of(table, inode.id)); };
    if (!mending_.is_certain(key_of(Table::inode, inode.id))) {
      mending_.covered.emplace(
          inode.id,
          inode.is_file()
              ? "it may be an older version, also in size and contents, or have been deleted since"
              : "its attributes are those of an older state");
    }
    if (inode.is_directory() && lost(Table::entry) && lost(Table::cookie)) {
      mending_.covered.emplace(inode.id, "names in it may be lost or out of date");
    }
    if (inode.xattr_name_bytes > 0 && lost(Table::xattr)) {
      mending_.covered.emplace(inode.id, "its extended attributes may be lost or out of date");
    }
  }

  // Extents that only the older copy has are right only if the file has not changed since.
  std::vector<Extent> believable_extents(const Record& inode) {
    std::vector<Extent> extents;
    bool changed = mending_.gaps.older(inode.key) != inode.value;
    const InodeId id{id_in_key(inode.key)};
    for_each_record(txn_, key_of(Table::extent, id), [&](const Record& record) {
      extents.push_back(decode_extent(record.key, record.value));
      changed = changed || mending_.gaps.older(record.key) != record.value;
    });
    std::erase_if(extents, [&](const Extent& extent) {
      if (!changed || is_trusted(extent)) return false;
      erase_extent(txn_, extent);
      return true;
    });
    // An extent that was trusted may have shared its twin's key with one that was not.
    for (const Extent& extent : extents) save_extent(txn_, extent);
    return extents;
  }

  void mend_contents(Inode file, const Record& record) {
    const bool extents_lost = mending_.touches_gap(key_of(Table::extent, file.id));
    const bool size_known = mending_.is_certain(record.key);
    if (!extents_lost && size_known) return;
    const std::vector<Extent> extents = believable_extents(record);
    uint64_t stored = 0;
    for (const Extent& extent : extents) stored += extent.size();
    const uint64_t end = extents.empty() ? 0 : extents.back().end();
    if (stored == file.stored_bytes && !made_up_.contains(file.id) &&
        (size_known || end <= file.size)) {
      return;
    }
    // With the whole reverse index, every extent has been found.
    const bool complete = !extents_lost || !mending_.touches_gap(key_in(Table::reverse).take());
    if (!size_known && !made_up_.contains(file.id)) {
      mending_.covered[file.id] =
          "it has changed since its last known size, so a hole at its end would be missing";
    }
    if (!size_known) file.size = complete ? end : std::max(file.size, end + 1);
    if (!complete) {
      uint64_t offset = 0;
      for (const Extent& extent : extents) {
        mark_lost(file, offset, extent.start);
        offset = extent.end();
      }
      mark_lost(file, offset, file.size);
      mending_.covered[file.id] = "the place of some of its bytes is lost";
    }
    save_inode(txn_, file);
  }

  // An extent in stripe 0, which never exists, reads as EIO.
  void mark_lost(Inode& file, uint64_t start, uint64_t end) {
    for (int count = 0; start < end && count < kMostLostExtentsPerHole; ++count) {
      const auto length =
          static_cast<uint32_t>(std::min<uint64_t>(end - start, kLongestLostExtent));
      save_extent(txn_,
                  {file.id, start, {.length = length}, load_line(txn_, number_in(file.id)).newest});
      start += length;
    }
  }

  Txn& txn_;
  Mending& mending_;
  std::set<InodeId> named_;
  std::set<InodeId> made_up_;
};

}  // namespace

void mend_files(Txn& txn, Mending& mending) { FileMender(txn, mending).run(); }

}  // namespace mendfs
