#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace mendfs {

constexpr std::string_view kAccessAcl = "system.posix_acl_access";
constexpr std::string_view kDefaultAcl = "system.posix_acl_default";

// A POSIX ACL, in the form that Linux gives it as an extended attribute. The kernel enforces it.
class Acl {
 public:
  // Throws EINVAL.
  explicit Acl(std::string_view xattr);
  [[nodiscard]] std::string xattr() const;

  // True if the mode says all that it does.
  [[nodiscard]] bool minimal() const { return entries_.size() == 3; }
  // The nine permission bits: those of the owner, of the mask or else the group, and of others.
  [[nodiscard]] uint32_t permissions() const;
  void set_permissions(uint32_t mode);

 private:
  struct Item {
    uint16_t tag;
    uint16_t permissions;
    uint32_t id;
  };
  // Where the item's permissions lie in a mode, or -1.
  [[nodiscard]] int shift(const Item& item) const;

  std::vector<Item> entries_;
};

}  // namespace mendfs
