#include "fs/tree/acl.h"

#include <endian.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>

#include <algorithm>
#include <cerrno>
#include <cstring>

#include "base/error.h"

namespace mendfs {
namespace {

constexpr size_t kHeaderBytes = sizeof(posix_acl_xattr_header);
constexpr size_t kEntryBytes = sizeof(posix_acl_xattr_entry);

void expect(bool holds) {
  if (!holds) fail(EINVAL, "malformed access control list");
}

template <typename Struct>
Struct take(std::string_view& bytes) {
  Struct value{};
  expect(bytes.size() >= sizeof value);
  std::memcpy(&value, bytes.data(), sizeof value);
  bytes.remove_prefix(sizeof value);
  return value;
}

}  // namespace

Acl::Acl(std::string_view xattr) {
  expect(le32toh(take<posix_acl_xattr_header>(xattr).a_version) == POSIX_ACL_XATTR_VERSION);
  while (!xattr.empty()) {
    const auto entry = take<posix_acl_xattr_entry>(xattr);
    entries_.push_back({le16toh(entry.e_tag), le16toh(entry.e_perm), le32toh(entry.e_id)});
    expect(entries_.back().permissions <= 7);
  }
  const auto count = [&](int tag) -> size_t {
    return std::count_if(entries_.begin(), entries_.end(),
                         [&](const Item& item) { return item.tag == tag; });
  };
  const size_t named = count(ACL_USER) + count(ACL_GROUP);
  const size_t masks = count(ACL_MASK);
  expect(count(ACL_USER_OBJ) == 1 && count(ACL_GROUP_OBJ) == 1 && count(ACL_OTHER) == 1);
  expect(entries_.size() == 3 + named + masks && (masks == 1 || masks + named == 0));
}

std::string Acl::xattr() const {
  std::string out(kHeaderBytes + entries_.size() * kEntryBytes, '\0');
  const posix_acl_xattr_header header{htole32(POSIX_ACL_XATTR_VERSION)};
  std::memcpy(out.data(), &header, kHeaderBytes);
  char* next = out.data() + kHeaderBytes;
  for (const Item& item : entries_) {
    const posix_acl_xattr_entry entry{htole16(item.tag), htole16(item.permissions),
                                      htole32(item.id)};
    std::memcpy(next, &entry, kEntryBytes);
    next += kEntryBytes;
  }
  return out;
}

int Acl::shift(const Item& item) const {
  if (item.tag == ACL_USER_OBJ) return 6;
  if (item.tag == (minimal() ? ACL_GROUP_OBJ : ACL_MASK)) return 3;
  return item.tag == ACL_OTHER ? 0 : -1;
}

uint32_t Acl::permissions() const {
  uint32_t mode = 0;
  for (const Item& item : entries_) {
    if (const int at = shift(item); at >= 0) mode |= uint32_t{item.permissions} << at;
  }
  return mode;
}

void Acl::set_permissions(uint32_t mode) {
  for (Item& item : entries_) {
    if (const int at = shift(item); at >= 0) item.permissions = (mode >> at) & 7;
  }
}

}  // namespace mendfs
