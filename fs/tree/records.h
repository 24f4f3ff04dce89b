#pragma once

#include <sys/stat.h>

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "fs/meta/keys.h"
#include "fs/tree/tree.h"

// The tree's keys and values, as docs/format/tree.md gives them. Decoding throws EIO.

namespace mendfs {

// The records that one step of a long operation handles under the metadata lock.
constexpr size_t kStepRecords = 1024;

// Cookies 1 and 2 follow "." and "..".
constexpr uint64_t kFirstCookie = 3;

struct Record {
  std::string key;
  std::string value;
};
// Up to `limit` records of a prefix, copied so that the caller may then change them.
std::vector<Record> read_records(const RecordView& view, std::string_view prefix,
                                 std::string_view from, size_t limit);

// The start of a table's keys for one inode or stripe.
template <typename Id>
std::string key_of(Table table, Id id) {
  return key_in(table).u64(raw(id)).take();
}
// The inode or stripe that such a key starts with.
uint64_t id_in_key(std::string_view key);

void encode_time(Encoder& out, Timestamp time);
Timestamp decode_time(Decoder& in);

// Of the live tree.
struct InodeTotals {
  uint64_t next_id = 0;
  uint64_t inodes = 0;
};
InodeTotals load_totals(const View& view);
void save_totals(Txn& txn, const InodeTotals& totals);

struct Inode : Attributes {
  bool trimming = false;          // Extents beyond the size are still to be dropped.
  uint32_t xattr_name_bytes = 0;  // As listxattr counts them.
  InodeId parent{};               // Of a directory.
  uint64_t next_cookie = kFirstCookie;
  std::string target;

  [[nodiscard]] bool is_directory() const { return S_ISDIR(mode); }
  [[nodiscard]] bool is_file() const { return S_ISREG(mode); }
  // True while the orphan table must list it.
  [[nodiscard]] bool unsettled() const { return links == 0 || trimming; }
};
bool is_file_type(uint32_t mode);
Inode decode_inode(InodeId id, std::string_view value);
std::optional<Inode> find_inode(const RecordView& view, InodeId id);
// Throws ESTALE.
Inode load_inode(const RecordView& view, InodeId id);
void save_inode(Txn& txn, const Inode& inode);
// Throws ENOSPC if the ids end before this one.
void check_id_is_left(uint64_t next_id);
// Gives out the next id. The inode is not yet saved, and has no name.
Inode new_inode(Txn& txn, const NewNode& node, Timestamp now);

// An inode's first access time is its birth time, and its generation shows whether it still has
// that. So the birth time needs a record only once the access time changes.
std::optional<Timestamp> find_birth(const RecordView& view, const Inode& inode);
Timestamp decode_birth(std::string_view key, std::string_view value);
// Leaves the inode unsaved.
void set_atime(Txn& txn, Inode& inode, Timestamp time);
// For an inode that has got its generation and access time from elsewhere.
void set_birth(Txn& txn, const Inode& inode, std::optional<Timestamp> birth);
void erase_birth(Txn& txn, const Inode& inode);

// One name. It is stored three times: by name, by cookie, and as a back link from its inode.
struct Entry {
  InodeId directory{};
  std::string name;
  uint64_t cookie = 0;
  InodeId id{};
  uint32_t type = 0;  // The S_IFMT bits.
  friend bool operator==(const Entry&, const Entry&) = default;
};
bool is_name(std::string_view name);
std::string entry_key(InodeId directory, std::string_view name);
std::string cookie_key(InodeId directory, uint64_t cookie);
std::string back_link_key(const Entry& entry);
Entry decode_entry(std::string_view key, std::string_view value);
Entry decode_cookie(std::string_view key, std::string_view value);
std::optional<Entry> find_entry(const RecordView& view, InodeId directory, std::string_view name);
std::optional<Entry> find_cookie(const RecordView& view, InodeId directory, uint64_t cookie);
// Empty if the entry is gone or is another inode's.
std::optional<Entry> follow_back_link(const RecordView& view, std::string_view key);
void save_entry(Txn& txn, const Entry& entry);
void erase_entry(Txn& txn, const Entry& entry);

// It never exists, so an extent in it reads as EIO.
constexpr StripeId kNoStripe{0};

// Which part of a compressed run an extent holds.
struct RunPart {
  Method method = Method::none;
  uint32_t whole = 0;  // What the run decodes to.
  uint32_t skip = 0;
  uint32_t length = 0;
  friend bool operator==(const RunPart&, const RunPart&) = default;
};

// A range of a file's bytes. It is stored twice: by file, and in the reverse index by stripe.
// Moving its bytes changes only its location and its run.
struct Extent {
  InodeId id{};
  uint64_t start = 0;
  Location location;
  uint32_t birth = 0;  // The newest snapshot of its line when it was written.
  uint32_t death = 0;  // The newest when it was overwritten. Zero while its file has it.
  RunPart run{};       // With a method, the location is that of the whole compressed run.

  [[nodiscard]] bool is_compressed() const { return run.method != Method::none; }
  // In the file.
  [[nodiscard]] uint64_t size() const { return is_compressed() ? run.length : location.length; }
  // What it retains of its stripe. Moving it takes no more, be it as a whole run or decoded.
  [[nodiscard]] Location charged() const;
  // Its part of the stored bytes, by length.
  [[nodiscard]] uint64_t stored_share() const;
  [[nodiscard]] uint64_t end() const { return start + size(); }
  [[nodiscard]] bool is_seen_by(uint32_t snapshot) const {
    return birth < snapshot && (death == 0 || snapshot <= death);
  }
  // Whether it is there only for snapshots.
  [[nodiscard]] bool is_held() const;
  [[nodiscard]] uint64_t stripe_end() const { return uint64_t{location.offset} + location.length; }
  // The part between these offsets of the file, which must overlap it.
  [[nodiscard]] Extent clip(uint64_t from, uint64_t to) const;
  [[nodiscard]] bool operator==(const Extent& other) const;
};
std::string extent_key(InodeId id, uint64_t end);
// No dead extent reaches across a multiple of this offset, which bounds the search for one.
constexpr uint64_t kDeadCellBytes = 32 * kMiB;
std::string dead_extent_key(InodeId id, uint64_t end, uint32_t death);
// Either of those.
std::string extent_key(const Extent& extent);
std::string reverse_key(const Extent& extent);
// Where a scan for the extents that start at or after `offset` in the stripe begins.
std::string reverse_key(StripeId stripe, uint32_t offset);
Extent decode_extent(std::string_view key, std::string_view value);
Extent decode_reverse(std::string_view key, std::string_view value);
// Whether its file's side of the two has just this record.
bool is_stored(const View& view, const Extent& extent);
// These two leave the stripe's live bytes alone.
void save_extent(Txn& txn, const Extent& extent);
void erase_extent(Txn& txn, const Extent& extent);

std::string xattr_key(InodeId id, std::string_view name);
std::string_view xattr_name(std::string_view key);

}  // namespace mendfs
