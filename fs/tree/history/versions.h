#pragma once

#include <array>
#include <optional>
#include <string>

#include "fs/tree/history/catalog.h"
#include "fs/tree/records.h"

// The first change to a record after a snapshot sets its old value aside, as a *version* that is
// tagged with that snapshot's number. So a snapshot sees the first version whose tag is not below
// its number, or else the record itself. Inodes that are newer than the snapshot need no versions.

namespace mendfs {

// Their keys start with an inode id. Extents have numbers of their own instead.
inline constexpr std::array kVersionedTables = {Table::back_link, Table::cookie, Table::entry,
                                                Table::inode,     Table::birth,  Table::xattr};

// Every change to those tables goes through here. No value erases the record.
void change_record(Txn& txn, std::string_view key, std::optional<std::string> value);

struct Version {
  std::string key;  // Of the record.
  uint32_t tag = 0;
  std::optional<std::string> value;  // Empty if there was no such record.
};
std::string version_key(std::string_view key, uint32_t tag);
Version decode_version(std::string_view key, std::string_view value);
// The first whose tag is not below `least`.
std::optional<Version> find_version(const View& view, std::string_view key, uint32_t least);
void save_version(Txn& txn, const Version& version);
void erase_version(Txn& txn, std::string_view key, uint32_t tag);

// The index of changes lists each version and each dead extent under its line and tag.
std::string changes_prefix(uint32_t line);
std::string changes_prefix(uint32_t line, uint32_t tag);
std::string change_key(std::string_view key, uint32_t tag);
struct IndexedChange {
  uint32_t tag = 0;
  std::string key;
};
IndexedChange decode_change(std::string_view key);

}  // namespace mendfs
