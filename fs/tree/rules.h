#pragma once

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "fs/tree/records.h"
#include "fs/tree/runs.h"

// The tree's invariants, and how each is mended. Entries, inodes and extents are the truth; the
// cookies, back links, reverse index, orphans and all counts follow from them.

namespace mendfs {

struct Fault {
  std::string what;
  std::function<void(Txn&)> mend;  // Empty if nothing can be done. For the Txn that found it.
  std::optional<Extent> lost{};    // Bytes that cannot be read because of it.
};
using Finding = std::optional<Fault>;

// For a record that has to go.
Fault stray(const Record& record, std::string what);

template <typename Decode>
auto try_decode(Decode decode, const Record& record) {
  try {
    return std::optional(decode(record.key, record.value));
  } catch (const Error&) {
    return std::optional<decltype(decode("", ""))>();
  }
}

// Saves the inode, with this as its one name, or a longer one if that is taken.
void put_in_lost_and_found(Txn& txn, Inode inode, const std::string& name);

Finding check_root(const View& view);
// Each of these judges one record of its table.
Finding check_entry(const View& view, const Record& record);
Finding check_cookie(const View& view, const Record& record);
Finding check_back_link(const View& view, const Record& record);
Finding check_extent(const Store& store, const View& view, const Record& record);
Finding check_reverse(const View& view, const Record& record);
Finding check_xattr_owner(const View& view, const Record& record);
Finding check_inode(const View& view, const Record& record);
Finding check_birth(const View& view, const Record& record);
Finding check_orphan(const View& view, const Record& record);

// A stored number that must equal a sum over the records of a prefix.
struct Count {
  std::string what;
  std::string prefix;
  std::function<uint64_t(std::string_view key, std::string_view value)> weight;
  std::function<std::optional<uint64_t>(const View&)> stored;  // Empty if its owner is gone.
  std::function<void(Txn&, uint64_t sum)> correct;
  std::string more_from{};  // If set, so do the records from this key to the end of its table.
};
std::vector<Count> counts_of_inode(const Inode& inode);
Count live_bytes_count(Store& store, StripeId stripe);
Count run_count(const char* what, uint64_t RunTotals::*field);
Count inode_count();

}  // namespace mendfs
