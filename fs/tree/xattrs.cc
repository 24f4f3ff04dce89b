// Extended attributes, and the ACLs that are stored as such.

#include <linux/limits.h>

#include "fs/tree/acl.h"
#include "fs/tree/history/versions.h"
#include "fs/tree/state.h"

namespace mendfs {
namespace {

bool is_acl(std::string_view name) { return name == kAccessAcl || name == kDefaultAcl; }

std::optional<std::string> find_xattr(const RecordView& view, const Inode& inode,
                                      std::string_view name) {
  if (inode.xattr_name_bytes == 0) return std::nullopt;
  return view.get(xattr_key(inode.id, name));
}

void put_access_acl(Txn& txn, Inode& inode, const Acl& acl) {
  inode.mode = (inode.mode & ~ACCESSPERMS) | acl.permissions();
  if (acl.minimal()) {
    erase_xattr(txn, inode, kAccessAcl);
  } else {
    put_xattr(txn, inode, kAccessAcl, acl.xattr());
  }
}

}  // namespace

void check_xattr(std::string_view name, std::string_view value) {
  if (name.size() > XATTR_NAME_MAX) fail(ERANGE, "the attribute's name is too long");
  if (value.size() > XATTR_SIZE_MAX) fail(E2BIG, "the value of {} is too long", name);
  if (is_acl(name)) return;
  for (const std::string_view space : {"user.", "trusted.", "security."}) {
    if (!name.starts_with(space)) continue;
    if (name == space || name.find('\0') != std::string_view::npos) {
      fail(EINVAL, "'{}' cannot name an attribute", name);
    }
    return;
  }
  fail(EOPNOTSUPP, "{} is in no known namespace", name);
}

void put_xattr(Txn& txn, Inode& inode, std::string_view name, std::string value) {
  if (!find_xattr(txn, inode, name)) {
    inode.xattr_name_bytes += name.size() + 1;
    // The kernel could not list more.
    if (inode.xattr_name_bytes > XATTR_LIST_MAX) fail(ENOSPC, "the file has too many attributes");
  }
  change_record(txn, xattr_key(inode.id, name), std::move(value));
}

bool erase_xattr(Txn& txn, Inode& inode, std::string_view name) {
  if (!find_xattr(txn, inode, name)) return false;
  inode.xattr_name_bytes -= name.size() + 1;
  change_record(txn, xattr_key(inode.id, name), std::nullopt);
  return true;
}

void inherit_acl(Txn& txn, const Inode& directory, Inode& child, uint32_t umask) {
  const auto inherited = find_xattr(txn, directory, kDefaultAcl);
  if (!inherited) {
    child.mode &= ~(umask & ACCESSPERMS);
    return;
  }
  if (child.is_directory()) put_xattr(txn, child, kDefaultAcl, *inherited);
  Acl acl(*inherited);
  acl.set_permissions(acl.permissions() & child.mode);
  put_access_acl(txn, child, acl);
}

void update_acl(Txn& txn, Inode& inode) {
  const auto value = find_xattr(txn, inode, kAccessAcl);
  if (!value) return;
  Acl acl(*value);
  acl.set_permissions(inode.mode);
  put_access_acl(txn, inode, acl);
}

std::optional<std::string> Tree::get_xattr(InodeId id, std::string_view name) const {
  return state_->with_inode(
      id, [&](const TreeView& tree, const Inode& inode) { return find_xattr(tree, inode, name); });
}

std::vector<std::string> Tree::list_xattrs(InodeId id) const {
  return state_->with_inode(id, [&](const TreeView& tree, const Inode& inode) {
    std::vector<std::string> names;
    if (inode.xattr_name_bytes == 0) return names;
    const std::string prefix = key_of(Table::xattr, inode.id);
    tree.scan(prefix, prefix, [&](std::string_view key, std::string_view) {
      names.emplace_back(xattr_name(key));
      return true;
    });
    return names;
  });
}

void Tree::set_xattr(InodeId id, std::string_view name, std::string_view value, XattrMode mode,
                     bool keep_setgid) {
  const auto pass = state_->changing(id);
  check_xattr(name, value);
  state_->store.log().admit(true);
  with_txn(state_->meta, [&](Txn& txn) {
    Inode inode = load_inode(txn, id);
    check_flags(inode, Change::other);
    const bool exists = find_xattr(txn, inode, name).has_value();
    if (exists && mode == XattrMode::create) fail(EEXIST, "attribute {} exists", name);
    if (!exists && mode == XattrMode::replace) fail(ENODATA, "there is no attribute {}", name);
    if (name == kAccessAcl) {
      put_access_acl(txn, inode, Acl(value));
      if (!keep_setgid) inode.mode &= ~S_ISGID;
    } else if (name == kDefaultAcl) {
      if (!inode.is_directory()) fail(EACCES, "only a directory has a default ACL");
      put_xattr(txn, inode, name, Acl(value).xattr());
    } else {
      put_xattr(txn, inode, name, std::string(value));
    }
    inode.ctime = state_->options.clock();
    save_inode(txn, inode);
  });
}

bool Tree::drop_privileges(InodeId id, uint32_t bits, Change change) {
  const auto pass = state_->writing(id);
  constexpr std::string_view kCapabilities = "security.capability";
  const bool privileged = with_view(state_->meta, [&](const View& view) {
    const Inode inode = load_inode(view, id);
    check_flags(inode, change);
    return !inode.is_directory() &&
           ((inode.mode & bits) != 0 || find_xattr(view, inode, kCapabilities));
  });
  if (!privileged) return false;
  state_->store.log().admit(false);
  Txn txn(state_->meta);
  Inode inode = load_inode(txn, id);
  erase_xattr(txn, inode, kCapabilities);
  inode.mode &= ~bits;
  inode.ctime = state_->options.clock();
  save_inode(txn, inode);
  return true;
}

void Tree::remove_xattr(InodeId id, std::string_view name) {
  const auto pass = state_->changing(id);
  state_->store.log().admit(false);
  with_txn(state_->meta, [&](Txn& txn) {
    Inode inode = load_inode(txn, id);
    check_flags(inode, Change::other);
    if (!erase_xattr(txn, inode, name) && !is_acl(name)) {
      fail(ENODATA, "there is no attribute {}", name);
    }
    inode.ctime = state_->options.clock();
    save_inode(txn, inode);
  });
}

}  // namespace mendfs
