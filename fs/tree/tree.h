#pragma once

#include <compare>
#include <cstdint>
#include <ctime>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "base/bytes.h"
#include "base/ids.h"
#include "fs/log/store.h"
#include "fs/tree/compression.h"

namespace mendfs {

constexpr InodeId kRootInode{1};
constexpr size_t kMaxNameBytes = 255;
constexpr uint64_t kMaxFileBytes = INT64_MAX;

// The flags of chattr(1), with Linux's values.
constexpr uint32_t kImmutable = 0x10;
constexpr uint32_t kAppendOnly = 0x20;
constexpr uint32_t kNoCompression = 0x400;  // New files and directories inherit it.
constexpr uint32_t kGuardingFlags = kImmutable | kAppendOnly;
constexpr uint32_t kKnownFlags = kGuardingFlags | kNoCompression;

struct Timestamp {
  int64_t seconds = 0;
  uint32_t nanoseconds = 0;
  friend auto operator<=>(const Timestamp&, const Timestamp&) = default;
};
Timestamp wall_clock();
// Where time_t has 32 bits, a time beyond its range becomes the nearest within.
timespec to_timespec(Timestamp time);

struct Attributes {
  InodeId id{};
  uint32_t generation = 0;  // Tells apart two files that got one id on either side of a crash.
  uint32_t mode = 0;        // Type and permissions, as in stat(2).
  uint32_t links = 0;
  uint32_t uid = 0;
  uint32_t gid = 0;
  uint64_t device = 0;
  uint64_t size = 0;            // For a directory, the number of entries.
  uint64_t stored_bytes = 0;    // The size less the holes.
  uint64_t reserved_bytes = 0;  // What allocate() keeps for its holes.
  Timestamp atime;
  Timestamp mtime;
  Timestamp ctime;
  uint32_t flags = 0;  // A later release may have set some beyond kKnownFlags.
};

// A file only grows by an append, a preallocation, or setting its times to the present. A directory
// grows by a new name.
enum class Change { grow, other };
// Throws EPERM if the flags forbid it. Every call of a Tree that changes something checks this.
void check_flags(const Attributes& inode, Change change);

// When a read sets the access time: as with noatime, relatime and strictatime.
enum class AtimeRule { never, relative, always };

struct AttributeChanges {
  std::optional<uint32_t> mode;  // Permission bits.
  std::optional<uint32_t> uid;
  std::optional<uint32_t> gid;
  std::optional<uint64_t> size;
  std::optional<Timestamp> atime;
  std::optional<Timestamp> mtime;
  std::optional<Timestamp> ctime;  // The present, if not given.
  Change kind = Change::other;
};

struct NewNode {
  uint32_t mode = 0;  // Type and permissions.
  uint32_t uid = 0;
  uint32_t gid = 0;
  uint32_t umask = 0;  // Ignored below a default ACL.
  uint64_t device = 0;
  std::string target;  // Of a symbolic link.
};

struct ListedEntry {
  std::string name;
  uint64_t cookie = 0;    // Resumes the listing after this entry.
  Attributes attributes;  // With Detail::names, only the id and the type.
};

struct FileRange {
  uint64_t offset = 0;
  uint64_t length = 0;
};

// Whether the call also takes a reference to the inode that it returns. See Tree::hold.
enum class Hold { no, yes };
enum class Detail { names, attributes };
enum class RenameMode { replace, no_replace, exchange };
enum class XattrMode { any, create, replace };

class References;
class Snapshots;

struct TreeOptions {
  std::function<Timestamp()> clock = wall_clock;
  // Keeps the references between one Tree of a pool and the next.
  std::shared_ptr<References> references;
  // Whether /.snapshots leads to the snapshots.
  bool show_snapshots = true;
};

// Files and directories with POSIX semantics, on a Store. Thread-safe. Failures are Errors with the
// errno of the matching system call; an inode that does not exist gives ESTALE. Checking
// permissions is the caller's job. Every const method works on a read-only pool.
//
// The files of snapshots have ids of their own. Changing one gives EROFS.
//
// Each call reaches a commit whole, with three exceptions that go in steps from the lowest offset:
// a write of more than StripeLog::kMaxAppendBytes, and a punch or clone of over a thousand extents.
class Tree {
 public:
  // Writes the root directory of a new pool, for the next commit.
  static void format(MetaStore& meta, uint32_t uid, uint32_t gid, Timestamp now = wall_clock());

  // Reads and writes nothing.
  explicit Tree(Store& store, TreeOptions options = {});
  // Follows Store::start_writing(). Finishes the rollback, removals and truncations that were cut
  // short.
  void start_writing();
  ~Tree();

  [[nodiscard]] Store& store() const;
  [[nodiscard]] Snapshots& snapshots() const;
  // For new writes. It is not stored, and the labels must have the feature.
  void set_compression(Compression how);
  // Makes all that came before durable.
  void sync();

  // An inode outlives its last name for as long as it has references. They end with the Tree,
  // unless its options keep them.
  void hold(InodeId id) const;
  void forget(InodeId id, uint64_t references = 1);
  [[nodiscard]] std::vector<InodeId> held() const;

  // Names.

  // Empty if there is no such name. "." is the inode itself, of any type, and ".." its parent.
  // Neither finds an inode that has lost its last name.
  [[nodiscard]] std::optional<Attributes> lookup(InodeId directory, std::string_view name,
                                                 Hold hold = Hold::no) const;
  // Looks up each part of "a/b/c" from the root, following no symbolic link.
  [[nodiscard]] std::optional<Attributes> resolve(std::string_view path) const;
  // Makes a file, directory, symbolic link, device node, FIFO or socket.
  Attributes make(InodeId directory, std::string_view name, const NewNode& node,
                  Hold hold = Hold::no);
  // Makes a file without a name, and holds it. It may get one from link().
  Attributes make_unnamed(InodeId directory, const NewNode& node);
  Attributes link(InodeId id, InodeId directory, std::string_view name, Hold hold = Hold::no);
  void unlink(InodeId directory, std::string_view name);
  void remove_directory(InodeId directory, std::string_view name);
  // A `successor` is made under the old name in the same step, but not for an exchange.
  void rename(InodeId from_directory, std::string_view from_name, InodeId to_directory,
              std::string_view to_name, RenameMode mode = RenameMode::replace,
              const std::optional<NewNode>& successor = {});
  // Up to `limit` entries after `cookie`, which is 0 at the start: "." and "..", then the newest
  // first. Empty at the end. A name that exists throughout a listing appears exactly once.
  [[nodiscard]] std::vector<ListedEntry> list(InodeId directory, uint64_t cookie, size_t limit,
                                              Detail detail = Detail::attributes) const;

  // Attributes.

  [[nodiscard]] Attributes attributes(InodeId id) const;
  Attributes set_attributes(InodeId id, const AttributeChanges& changes);
  // Of a file or directory. The first flag in a pool makes older releases refuse it.
  void set_flags(InodeId id, uint32_t flags);
  // Empty if it is not known.
  [[nodiscard]] std::optional<Timestamp> birth_time(InodeId id) const;
  // Whether note_access() would now change the access time.
  [[nodiscard]] bool atime_is_due(InodeId id, AtimeRule rule) const;
  void note_access(InodeId id, AtimeRule rule);
  [[nodiscard]] std::string read_link(InodeId id) const;
  // The inodes in the pool.
  [[nodiscard]] uint64_t inode_count() const;

  [[nodiscard]] std::optional<std::string> get_xattr(InodeId id, std::string_view name) const;
  [[nodiscard]] std::vector<std::string> list_xattrs(InodeId id) const;
  // An access ACL also sets the mode, and clears its setgid bit unless `keep_setgid`.
  void set_xattr(InodeId id, std::string_view name, std::string_view value,
                 XattrMode mode = XattrMode::any, bool keep_setgid = true);
  void remove_xattr(InodeId id, std::string_view name);

  // Takes away a file's capabilities, and these of its setuid and setgid bits, ahead of a change
  // that its flags must allow. Returns whether it had any of that.
  bool drop_privileges(InodeId id, uint32_t bits, Change change);

  // Contents.

  // Returns fewer bytes than asked for only at the end of the file. Reads ahead by itself.
  [[nodiscard]] size_t read(InodeId id, uint64_t offset, MutableBytes into) const;
  void write(InodeId id, uint64_t offset, Bytes data);
  // For bytes whose writer cannot be told of a failure. They may use a reserve. If this throws all
  // the same, the range reads as EIO until it is written again, unless a flag forbade the write.
  void write_mapped(InodeId id, uint64_t offset, Bytes data);
  // The first run of stored bytes at or after `offset`, or a first part of that run.
  [[nodiscard]] std::optional<FileRange> next_data(InodeId id, uint64_t offset) const;
  // Turns the range into a hole. The size stays.
  void punch(InodeId id, FileRange range);
  // Keeps room for the first write to each hole in the range, or throws ENOSPC. Unless `keep_size`,
  // the file grows to include the range.
  void allocate(InodeId id, FileRange range, bool keep_size);
  // Copies by sharing the stored bytes. Returns the length, cut at the end of the source.
  uint64_t clone(InodeId from, FileRange range, InodeId to, uint64_t to_offset);

  struct State;

 private:
  std::unique_ptr<State> state_;
};

}  // namespace mendfs
