#include "fs/tree/rules.h"

#include <algorithm>
#include <set>
#include <utility>

#include "fs/tree/extents.h"
#include "fs/tree/history/catalog.h"
#include "fs/tree/state.h"
#include "fs/tree/walk.h"

namespace mendfs {
namespace {

constexpr std::string_view kLostAndFound = "lost+found";

Fault rewrite(const Inode& inode, std::string what) {
  return {std::move(what), [inode](Txn& txn) { save_inode(txn, inode); }};
}

std::string unused_name(const View& view, InodeId directory, std::string name) {
  while (find_entry(view, directory, name)) name += '_';
  return name;
}

Inode lost_and_found(Txn& txn) {
  std::string name(kLostAndFound);
  for (; const auto entry = find_entry(txn, kRootInode, name); name += '_') {
    if (S_ISDIR(entry->type)) return load_inode(txn, entry->id);
  }
  Inode root = load_inode(txn, kRootInode);
  Inode made = new_inode(txn, {S_IFDIR | 0700, root.uid, root.gid}, wall_clock());
  attach(txn, root, name, made);
  save_inode(txn, root);
  return made;
}

void adopt(Txn& txn, InodeId id) {
  put_in_lost_and_found(txn, load_inode(txn, id), fmt::format("#{}", raw(id)));
}

Fault surplus_name(const Entry& entry, std::string_view why) {
  return {fmt::format("directory {} {}, as '{}'", raw(entry.id), why, entry.name),
          [entry](Txn& txn) {
            erase_entry(txn, entry);
            Inode parent = load_inode(txn, entry.directory);
            parent.size -= std::min<uint64_t>(parent.size, 1);
            if (parent.links > 2) --parent.links;
            save_inode(txn, parent);
          }};
}

bool is_own_ancestor(const View& view, const Entry& name) {
  std::set<InodeId> seen;
  for (std::optional<Entry> at = name; at && local_id(at->directory) != raw(kRootInode);
       at = first_name(view, at->directory)) {
    if (at->directory == name.id) return true;
    if (!seen.insert(at->directory).second) break;
  }
  return false;
}

Finding check_directory_name(const View& view, Inode directory, const std::optional<Entry>& name) {
  const std::string prefix = key_of(Table::back_link, directory.id);
  const InodeId root = root_of(number_in(directory.id));
  const size_t allowed = directory.id == root ? 0 : 1;
  const auto links = read_records(view, prefix, prefix, allowed + 1);
  if (links.size() > allowed) {
    if (const auto extra = follow_back_link(view, links.back().key)) {
      return surplus_name(*extra, "has one name too many");
    }
  }
  if (name && is_own_ancestor(view, *name)) return surplus_name(*name, "lies inside itself");
  const InodeId parent = name ? name->directory : root;
  if (directory.parent == parent) return std::nullopt;
  directory.parent = parent;
  return rewrite(directory, fmt::format("directory {} has the wrong parent", raw(directory.id)));
}

uint64_t one(std::string_view /*key*/, std::string_view /*value*/) { return 1; }

// The stored number is `base` more than the sum.
template <typename Number, typename Holder>
Count field_count(const Inode& inode, const char* what, Number Holder::*field, Table table,
                  decltype(Count::weight) weight, uint64_t base = 0) {
  const InodeId id = inode.id;
  return {fmt::format("the {} of inode {}", what, raw(id)), key_of(table, id), std::move(weight),
          [=](const View& view) -> std::optional<uint64_t> {
            const auto now = find_inode(view, id);
            if (!now || load_line(view, number_in(id)).in_flux() ||
                (now->is_directory() && now->links == 0))
              return std::nullopt;
            return (*now).*field - base;
          },
          [=](Txn& txn, uint64_t sum) {
            Inode now = load_inode(txn, id);
            now.*field = static_cast<Number>(base + sum);
            save_inode(txn, now);
          }};
}

}  // namespace

Fault stray(const Record& record, std::string what) {
  return {std::move(what), [key = record.key](Txn& txn) { txn.erase(key); }};
}

void put_in_lost_and_found(Txn& txn, Inode inode, const std::string& name) {
  // A new name is for the live tree alone. A received tree has no ids to give out, nor other users.
  const uint32_t line = number_in(inode.id);
  const bool mending = std::exchange(txn.mending, line != kOwnLine);
  Inode home = line == kOwnLine ? lost_and_found(txn) : load_inode(txn, root_of(line));
  if (!inode.is_directory()) inode.links = 0;
  attach(txn, home, unused_name(txn, home.id, name), inode);
  save_inode(txn, home);
  save_inode(txn, inode);
  txn.mending = mending;
}

Finding check_root(const View& view) {
  if (load_line(view, kOwnLine).in_flux() || find_inode(view, kRootInode)) return std::nullopt;
  Inode root;
  root.id = root.parent = kRootInode;
  root.mode = S_IFDIR | 0700;
  root.links = 2;
  return rewrite(root, "the root directory has no inode");
}

Finding check_entry(const View& view, const Record& record) {
  auto entry = try_decode(decode_entry, record);
  if (!entry) return stray(record, "a directory entry is malformed");
  const auto about = [&](std::string_view what) {
    return fmt::format("'{}' in directory {} {}", entry->name, raw(entry->directory), what);
  };
  auto parent = find_inode(view, entry->directory);
  if (!parent || !parent->is_directory()) return stray(record, about("has lost that directory"));
  const auto child = find_inode(view, entry->id);
  if (!child) return stray(record, about("has no inode"));
  if (entry->cookie >= parent->next_cookie) {
    parent->next_cookie = entry->cookie + 1;
    return rewrite(*parent, about("has a cookie that was not given out"));
  }
  const auto listed = view.get(cookie_key(entry->directory, entry->cookie));
  const Record cookie{cookie_key(entry->directory, entry->cookie), listed.value_or("")};
  const auto holder = try_decode(decode_cookie, cookie);
  const uint32_t type = child->mode & S_IFMT;
  if (holder == entry && entry->type == type && view.get(back_link_key(*entry))) {
    return std::nullopt;
  }
  entry->type = type;
  if (holder && holder->name != entry->name) entry->cookie = parent->next_cookie++;
  return Fault{about("is indexed wrongly"), [entry, parent](Txn& txn) {
                 save_entry(txn, *entry);
                 save_inode(txn, *parent);
               }};
}

Finding check_cookie(const View& view, const Record& record) {
  const auto entry = try_decode(decode_cookie, record);
  if (entry && find_entry(view, entry->directory, entry->name) == entry) return std::nullopt;
  return stray(record, fmt::format("directory {} lists a stray name", id_in_key(record.key)));
}

Finding check_back_link(const View& view, const Record& record) {
  if (follow_back_link(view, record.key)) return std::nullopt;
  return stray(record, fmt::format("inode {} has a stray back link", id_in_key(record.key)));
}

Finding check_extent(const Store& store, const View& view, const Record& record) {
  const Extent extent = decode_extent(record.key, record.value);
  const auto about = [&](std::string_view what) {
    return fmt::format("the extent at {} of inode {} {}", extent.start, raw(extent.id), what);
  };
  const bool in_file = extent.death == 0 && !load_line(view, number_in(extent.id)).in_flux();
  auto file = in_file ? find_inode(view, extent.id) : std::nullopt;
  if (in_file && (!file || !file->is_file())) return stray(record, about("belongs to no file"));
  if (store.table().stripe_length(view, extent.location.stripe).value_or(0) < extent.stripe_end()) {
    return Fault{about("lies in no stripe"), {}, extent};
  }
  if (file && find_extents(view, extent.id, extent.start, extent.end(), 1) != std::vector{extent}) {
    return Fault{about("overlaps another"), {}, extent};
  }
  const Record reverse{reverse_key(extent), view.get(reverse_key(extent)).value_or("")};
  if (try_decode(decode_reverse, reverse) != extent) {
    return Fault{about("is not in the reverse index"),
                 [extent](Txn& txn) { save_extent(txn, extent); }};
  }
  if (!file || extent.end() <= file->size || file->trimming) return std::nullopt;
  file->trimming = true;
  return rewrite(*file, about("lies beyond the file's end"));
}

Finding check_reverse(const View& view, const Record& record) {
  const auto extent = try_decode(decode_reverse, record);
  if (extent && is_stored(view, *extent)) return std::nullopt;
  return stray(record, fmt::format("stripe {} has a stray index entry", id_in_key(record.key)));
}

Finding check_xattr_owner(const View& view, const Record& record) {
  if (find_inode(view, InodeId{id_in_key(record.key)})) return std::nullopt;
  return stray(record, fmt::format("attribute {} belongs to no inode", xattr_name(record.key)));
}

Finding check_inode(const View& view, const Record& record) {
  const InodeId id{id_in_key(record.key)};
  Inode inode = decode_inode(id, record.value);
  const auto about = [&](std::string_view what) {
    return fmt::format("inode {} {}", raw(id), what);
  };
  const bool live = number_in(id) == kOwnLine;
  if (const InodeTotals totals = load_totals(view); live && raw(id) >= totals.next_id) {
    return Fault{about("has an id that was not given out"), [=](Txn& txn) {
                   save_totals(txn, {raw(id) + 1, totals.inodes});
                 }};
  }
  const auto name = first_name(view, id);
  const bool named = name || local_id(id) == raw(kRootInode);
  if (!named && inode.links > 0) {
    return Fault{about("has no name"), [id](Txn& txn) { adopt(txn, id); }};
  }
  if (named && inode.links == 0) {
    inode.links = inode.is_directory() ? 2 : 1;
    return rewrite(inode, about("has a name but no links"));
  }
  if (const std::string key = key_of(Table::orphan, id);
      live && inode.unsettled() && !view.get(key)) {
    return Fault{about("is missing from the orphans"), [key](Txn& txn) { txn.put(key, ""); }};
  }
  return named && inode.is_directory() ? check_directory_name(view, inode, name) : std::nullopt;
}

Finding check_birth(const View& /*view*/, const Record& record) {
  if (try_decode(decode_birth, record)) return std::nullopt;
  return stray(record, "a birth time is malformed");
}

Finding check_orphan(const View& view, const Record& record) {
  const uint64_t id = id_in_key(record.key);
  const auto inode = find_inode(view, InodeId{id});
  if (inode && inode->unsettled()) return std::nullopt;
  return stray(record, fmt::format("inode {} is wrongly listed as an orphan", id));
}

std::vector<Count> counts_of_inode(const Inode& inode) {
  using Text = std::string_view;
  const auto name_bytes = [](Text key, Text) { return xattr_name(key).size() + 1; };
  const auto is_directory = [](Text key, Text value) {
    return S_ISDIR(decode_entry(key, value).type) ? 1 : 0;
  };
  const auto length = [](Text key, Text value) { return decode_extent(key, value).size(); };
  std::vector<Count> counts{
      field_count(inode, "attribute names", &Inode::xattr_name_bytes, Table::xattr, name_bytes)};
  if (inode.is_directory()) {
    counts.push_back(field_count(inode, "entry count", &Inode::size, Table::entry, one));
    counts.push_back(
        field_count(inode, "link count", &Inode::links, Table::entry, is_directory, 2));
  } else {
    counts.push_back(field_count(inode, "link count", &Inode::links, Table::back_link, one));
  }
  if (inode.is_file()) {
    counts.push_back(
        field_count(inode, "stored bytes", &Inode::stored_bytes, Table::extent, length));
  }
  return counts;
}

Count live_bytes_count(Store& store, StripeId stripe) {
  return {fmt::format("the live bytes of stripe {}", raw(stripe)), key_of(Table::reverse, stripe),
          [](std::string_view key, std::string_view value) {
            return decode_reverse(key, value).charged().length;
          },
          [&store, stripe](const View& view) -> std::optional<uint64_t> {
            if (!store.table().stripe_length(view, stripe)) return std::nullopt;
            return store.table().live_bytes(view, stripe);
          },
          [&store, stripe](Txn& txn, uint64_t sum) {
            const uint64_t most =
                std::max(1U, store.table().stripe_length(txn, stripe).value_or(0));
            const auto part = [&](uint64_t bytes) {
              return Location{stripe, 0, static_cast<uint32_t>(std::min(bytes, most))};
            };
            uint64_t live = store.table().live_bytes(txn, stripe);
            for (; live < sum; live += part(sum - live).length)
              store.log().retain(txn, part(sum - live));
            for (; live > sum; live -= part(live - sum).length)
              store.log().release(txn, part(live - sum));
          }};
}

Count run_count(const char* what, uint64_t RunTotals::*field) {
  return {what, key_in(Table::reverse).take(),
          [field](std::string_view key, std::string_view value) {
            return totals_of(decode_reverse(key, value)).*field;
          },
          [field](const View& view) { return load_run_totals(view).*field; },
          [field](Txn& txn, uint64_t sum) {
            RunTotals totals = load_run_totals(txn);
            totals.*field = sum;
            save_run_totals(txn, totals);
          }};
}

Count inode_count() {
  return {"the number of inodes", key_in(Table::inode).take(),
          [](std::string_view key, std::string_view) { return id_in_key(key) < kLocalIds ? 1 : 0; },
          [](const View& view) { return load_totals(view).inodes; },
          [](Txn& txn, uint64_t sum) {
            save_totals(txn, {load_totals(txn).next_id, sum});
          }};
}

}  // namespace mendfs
