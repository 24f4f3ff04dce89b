// Translates each FUSE request into one call of the Tree.
//
// There is no handler for flush, release or locks, and opendir declines where it may: the kernel
// then does without most of those round trips, and keeps locks itself. Its references to an inode,
// and not open handles, keep an unlinked file alive.

#include "fs/fuse/operations.h"

#include <fcntl.h>
#include <sys/xattr.h>

#include <algorithm>
#include <cstdio>

#include "base/error.h"
#include "base/log.h"
#include "fs/fuse/atime.h"
#include "fs/fuse/chattr.h"
#include "fs/fuse/privileges.h"
#include "fs/fuse/raw_protocol.h"
#include "fs/meta/outage.h"
#include "fs/tree/acl.h"
#include "fs/tree/history/advice.h"

namespace mendfs {
namespace {

// Every change but a repair by fsck comes through the kernel, or is told to it as a rollback is, so
// its caches stay right.
constexpr unsigned kCacheSeconds = 3600;
constexpr blksize_t kPreferredIoBytes = 128 * kKiB;
constexpr uint64_t kSectorBytes = 512;
constexpr unsigned kBackgroundRequests = 64;
// The least that an entry takes in a listing, without and with its attributes.
constexpr size_t kLeastNameBytes = 32;
constexpr size_t kLeastEntryBytes = 160;
constexpr size_t kMostListed = 1024;
// The handle of a directory that was opened with O_NOATIME, since a listing brings no flags.
constexpr uint64_t kUnnoted = 1;
// The reply to a copy has 32 bits for its length.
constexpr size_t kMostCopiedBytes = kGiB;

// Programs say only that there is no space, and deleting files may then free none.
void explain_lack_of_space(Served& self, const Error& error) {
  const Clock::time_point now = Clock::now();
  if (now < self.quiet_on_space_until.load()) return;
  const std::string advice = advice_on_held_space(self.tree->snapshots());
  if (advice.empty()) return;
  self.quiet_on_space_until = now + std::chrono::minutes(10);
  log_warning("{}. {}", error.what(), advice);
}

// Answers with the errno of the exception that is being handled.
void reply_failure(fuse_req_t request) {
  int code = EIO;
  try {
    throw;
  } catch (const Error& error) {
    // The kernel takes ENOSYS for a lasting answer: to fsync, as success.
    if (error.code() > 0 && error.code() != ENOSYS) code = error.code();
    if (code == EIO) log_error("{}", error.what());
    if (code == ENOSPC) explain_lack_of_space(served(request), error);
  } catch (const std::bad_alloc&) {
    code = ENOMEM;
  } catch (const std::exception& error) {
    log_error("{}", error.what());
  }
  fuse_reply_err(request, code);
}

// Makes a function that takes the Tree, and may throw, into a handler.
template <auto function>
struct Handler;
template <typename... Args, void (*function)(Tree&, fuse_req_t, Args...)>
struct Handler<function> {
  static void run(fuse_req_t request, Args... args) {
    try {
      Tree& tree = *served(request).tree;
      OutageWait(tree.store().meta()).run([&] { function(tree, request, args...); });
    } catch (...) {
      reply_failure(request);
    }
  }
};

Timestamp to_time(timespec time) { return {time.tv_sec, static_cast<uint32_t>(time.tv_nsec)}; }

FileRange to_range(off_t offset, uint64_t length) {
  return {static_cast<uint64_t>(offset), length};
}

struct stat to_stat(const Attributes& attributes) {
  struct stat out {};
  out.st_ino = raw(attributes.id);
  out.st_mode = attributes.mode;
  out.st_nlink = attributes.links;
  out.st_uid = attributes.uid;
  out.st_gid = attributes.gid;
  out.st_rdev = attributes.device;
  out.st_size = static_cast<off_t>(attributes.size);
  out.st_atim = to_timespec(attributes.atime);
  out.st_mtim = to_timespec(attributes.mtime);
  out.st_ctim = to_timespec(attributes.ctime);
  if (S_ISREG(attributes.mode)) {
    out.st_blksize = kPreferredIoBytes;
    // `tar --sparse` archives zeros for a file without blocks, even if a mapping holds data.
    const uint64_t blocks =
        divide_up(attributes.stored_bytes + attributes.reserved_bytes, kSectorBytes);
    out.st_blocks = static_cast<blkcnt_t>(std::max<uint64_t>(blocks, 1));
  }
  return out;
}

// Snapshots come and go without the kernel, so it keeps nothing of their directory.
unsigned attribute_seconds(InodeId id) { return id == kSnapshotsInode ? 0 : kCacheSeconds; }

fuse_entry_param to_entry(fuse_req_t request, const Attributes& attributes) {
  const InodeId id = attributes.id;
  const bool snapshot = id != kRootInode && local_id(id) == raw(kRootInode);
  return {raw(id), served(request).rollbacks.generation(attributes), to_stat(attributes),
          static_cast<double>(attribute_seconds(id)), snapshot ? 0.0 : kCacheSeconds};
}

void drop_references(Tree& tree, InodeId id, uint64_t count) {
  try {
    tree.forget(id, count);
  } catch (const std::exception& error) {
    log_warning("the space of removed inode {} waits for the next mount: {}", raw(id),
                error.what());
  }
}

// For an inode that is held for the kernel, and with `file` also opened.
void reply_entry(Tree& tree, fuse_req_t request, const Attributes& attributes,
                 const fuse_file_info* file = nullptr) {
  const fuse_entry_param entry = to_entry(request, attributes);
  const int result = file != nullptr ? fuse_reply_create(request, &entry, file)
                                     : fuse_reply_entry(request, &entry);
  if (result != 0) drop_references(tree, attributes.id, 1);
}

void reply_attributes(fuse_req_t request, const Attributes& attributes) {
  const struct stat out = to_stat(attributes);
  fuse_reply_attr(request, &out, attribute_seconds(attributes.id));
}

void reply_sized(fuse_req_t request, std::string_view value, size_t room) {
  if (room == 0) {
    fuse_reply_xattr(request, value.size());
  } else if (value.size() > room) {
    fuse_reply_err(request, ERANGE);
  } else {
    fuse_reply_buf(request, value.data(), value.size());
  }
}

void on_init(void* user_data, fuse_conn_info* connection) {
  auto& self = *static_cast<Served*>(user_data);
  self.kernel_capabilities = connection->capable;
  self.kernel_protocol = connection->proto_minor;
  // No write cache, since with it `write` could not fail. And not libfuse's defaults: with those,
  // truncating on open would be our job.
  connection->want =
      connection->capable &
      (FUSE_CAP_ASYNC_READ | FUSE_CAP_ASYNC_DIO | kWantKillpriv | FUSE_CAP_READDIRPLUS |
       FUSE_CAP_PARALLEL_DIROPS | FUSE_CAP_CACHE_SYMLINKS | FUSE_CAP_EXPORT_SUPPORT |
       FUSE_CAP_POSIX_ACL | FUSE_CAP_DONT_MASK | FUSE_CAP_IOCTL_DIR);
  if (atime_rule(self) != AtimeRule::never) connection->want &= ~FUSE_CAP_CACHE_SYMLINKS;
  connection->max_write = StripeLog::kMaxAppendBytes;
  connection->max_background = connection->congestion_threshold = kBackgroundRequests;
  connection->time_gran = 1;
}

void on_lookup(Tree& tree, fuse_req_t request, fuse_ino_t parent, const char* name) {
  if (const auto found = tree.lookup(InodeId{parent}, name, Hold::yes)) {
    if (InodeId{parent} == kSnapshotsInode && found->id == kRootInode) {
      served(request).reconnects.expect(served(request).session, fuse_req_ctx(request)->pid);
    }
    return reply_entry(tree, request, *found);
  }
  const bool may_appear = InodeId{parent} == kSnapshotsInode ||
                          (InodeId{parent} == kRootInode && name == kSnapshotsName);
  const fuse_entry_param absent{.entry_timeout = may_appear ? 0.0 : kCacheSeconds};
  fuse_reply_entry(request, &absent);
}

void on_forget(fuse_req_t request, fuse_ino_t id, uint64_t count) {
  drop_references(*served(request).tree, InodeId{id}, count);
  fuse_reply_none(request);
}

void on_getattr(Tree& tree, fuse_req_t request, fuse_ino_t id, fuse_file_info* /*file*/) {
  const Attributes attributes = tree.attributes(InodeId{id});
  if (!is_statx()) return reply_attributes(request, attributes);
  reply_statx(request, to_stat(attributes), attributes, tree.birth_time(attributes.id),
              attribute_seconds(attributes.id));
}

void on_setattr(Tree& tree, fuse_req_t request, fuse_ino_t id, struct stat* to, int fields,
                fuse_file_info* /*file*/) {
  const auto has = [&](int field) { return (fields & field) != 0; };
  AttributeChanges changes;
  if (has(FUSE_SET_ATTR_MODE)) changes.mode = to->st_mode;
  if (has(FUSE_SET_ATTR_UID)) changes.uid = to->st_uid;
  if (has(FUSE_SET_ATTR_GID)) changes.gid = to->st_gid;
  if (has(FUSE_SET_ATTR_SIZE)) changes.size = to->st_size;
  // With the *_NOW flags too, these hold the kernel's present.
  if (has(FUSE_SET_ATTR_ATIME)) changes.atime = to_time(to->st_atim);
  if (has(FUSE_SET_ATTR_MTIME)) changes.mtime = to_time(to->st_mtim);
  if (has(FUSE_SET_ATTR_CTIME)) changes.ctime = to_time(to->st_ctim);
  constexpr int kTouch =
      FUSE_SET_ATTR_ATIME | FUSE_SET_ATTR_ATIME_NOW | FUSE_SET_ATTR_MTIME | FUSE_SET_ATTR_MTIME_NOW;
  if (fields == 0 || fields == kTouch) changes.kind = Change::grow;
  // The kernel leaves this to us for ftruncate and O_TRUNC, which count even if the size stays.
  if (changes.size && !changes.mtime) changes.mtime = kernel_clock();
  if (changes.size || changes.uid || changes.gid) {
    take_privileges(tree, request, InodeId{id}, must_clear_setid(), changes.kind);
  } else if (fields == 0) {
    // This is chown(-1, -1), which anybody may call, or it comes ahead of a change of contents.
    const uid_t caller = fuse_req_ctx(request)->uid;
    if (caller == 0 || caller == tree.attributes(InodeId{id}).uid) {
      take_privileges(tree, request, InodeId{id}, true, changes.kind);
    }
  }
  reply_attributes(request, tree.set_attributes(InodeId{id}, changes));
}

void on_readlink(Tree& tree, fuse_req_t request, fuse_ino_t id) {
  note_read(tree, id, atime_rule(served(request)));
  fuse_reply_readlink(request, tree.read_link(InodeId{id}).c_str());
}

// The kernel sends no fsync for the mount options sync and dirsync.
void names_changed(Tree& tree, fuse_req_t request) {
  if (!served(request).options.sync_names) return;
  // The change itself must not be made again.
  OutageWait(tree.store().meta()).run([&] { tree.sync(); });
}

void reply_new_name(Tree& tree, fuse_req_t request, const Attributes& attributes,
                    const fuse_file_info* file = nullptr) {
  try {
    names_changed(tree, request);
  } catch (...) {
    drop_references(tree, attributes.id, 1);
    throw;
  }
  reply_entry(tree, request, attributes, file);
}

NewNode for_caller(fuse_req_t request, NewNode node) {
  const fuse_ctx& caller = *fuse_req_ctx(request);
  node.uid = caller.uid;
  node.gid = caller.gid;
  node.umask = caller.umask;
  return node;
}

void make(Tree& tree, fuse_req_t request, fuse_ino_t parent, const char* name, NewNode node) {
  reply_new_name(tree, request,
                 tree.make(InodeId{parent}, name, for_caller(request, std::move(node)), Hold::yes));
}

void on_create(Tree& tree, fuse_req_t request, fuse_ino_t parent, const char* name, mode_t mode,
               fuse_file_info* file) {
  const NewNode node = for_caller(request, {.mode = S_IFREG | (mode & ALLPERMS)});
  file->keep_cache = 1;
  reply_new_name(tree, request,
                 is_tmpfile() ? tree.make_unnamed(InodeId{parent}, node)
                              : tree.make(InodeId{parent}, name, node, Hold::yes),
                 file);
}

void on_mknod(Tree& tree, fuse_req_t request, fuse_ino_t parent, const char* name, mode_t mode,
              dev_t device) {
  make(tree, request, parent, name, {.mode = mode, .device = device});
}

void on_mkdir(Tree& tree, fuse_req_t request, fuse_ino_t parent, const char* name, mode_t mode) {
  make(tree, request, parent, name, {.mode = S_IFDIR | (mode & ALLPERMS)});
}

void on_symlink(Tree& tree, fuse_req_t request, const char* target, fuse_ino_t parent,
                const char* name) {
  make(tree, request, parent, name, {.mode = S_IFLNK | ACCESSPERMS, .target = target});
}

void on_link(Tree& tree, fuse_req_t request, fuse_ino_t id, fuse_ino_t parent, const char* name) {
  reply_new_name(tree, request, tree.link(InodeId{id}, InodeId{parent}, name, Hold::yes));
}

void on_unlink(Tree& tree, fuse_req_t request, fuse_ino_t parent, const char* name) {
  tree.unlink(InodeId{parent}, name);
  names_changed(tree, request);
  fuse_reply_err(request, 0);
}

void on_rmdir(Tree& tree, fuse_req_t request, fuse_ino_t parent, const char* name) {
  tree.remove_directory(InodeId{parent}, name);
  names_changed(tree, request);
  fuse_reply_err(request, 0);
}

void on_rename(Tree& tree, fuse_req_t request, fuse_ino_t from, const char* from_name,
               fuse_ino_t to, const char* to_name, unsigned flags) {
  std::optional<NewNode> whiteout;
  if ((flags & RENAME_WHITEOUT) != 0) whiteout = for_caller(request, {.mode = S_IFCHR});
  flags &= ~RENAME_WHITEOUT;
  RenameMode mode = RenameMode::replace;
  if (flags == RENAME_NOREPLACE) {
    mode = RenameMode::no_replace;
  } else if (flags == RENAME_EXCHANGE) {
    mode = RenameMode::exchange;
  } else if (flags != 0) {
    fail(EINVAL, "rename flags {:#x} are not supported", flags);
  }
  tree.rename(InodeId{from}, from_name, InodeId{to}, to_name, mode, whiteout);
  names_changed(tree, request);
  fuse_reply_err(request, 0);
}

// The kernel knows nothing of flags, so they are checked here. It also reports no read that its
// cache answers, so that cache is dropped when the next read is to set the access time.
void on_open(Tree& tree, fuse_req_t request, fuse_ino_t id, fuse_file_info* file) {
  const int access = file->flags & O_ACCMODE;
  const Attributes attributes = tree.attributes(InodeId{id});
  if (access != O_RDONLY) {
    if (number_in(attributes.id) != kOwnLine) fail(EROFS, "snapshots are read-only");
    check_flags(attributes, (file->flags & O_APPEND) != 0 ? Change::grow : Change::other);
  }
  const bool awaits_read = access != O_WRONLY && (file->flags & O_NOATIME) == 0 &&
                           tree.atime_is_due(attributes.id, atime_rule(served(request)));
  // A mapping may have changed cached pages that the flags then kept from being stored.
  file->keep_cache = !awaits_read && (attributes.flags & kGuardingFlags) == 0;
  fuse_reply_open(request, file);
}

void on_opendir(fuse_req_t request, fuse_ino_t /*id*/, fuse_file_info* file) {
  const Served& self = served(request);
  // Once that is declined the kernel caches listings, and then tells of few.
  const bool noted = atime_rule(self, true) != AtimeRule::never;
  if (!noted && (self.kernel_capabilities & FUSE_CAP_NO_OPENDIR_SUPPORT) != 0) {
    fuse_reply_err(request, ENOSYS);
  } else {
    if ((file->flags & O_NOATIME) != 0) file->fh = kUnnoted;
    fuse_reply_open(request, file);
  }
}

void on_read(Tree& tree, fuse_req_t request, fuse_ino_t id, size_t size, off_t offset,
             fuse_file_info* file) {
  if ((file->flags & O_NOATIME) == 0) note_read(tree, id, atime_rule(served(request)));
  thread_local Buffer buffer;
  if (buffer.size() < size) buffer = Buffer(std::max(size, StripeLog::kMaxAppendBytes));
  const size_t length = tree.read(InodeId{id}, offset, buffer.span().first(size));
  fuse_reply_buf(request, as_text(buffer.span()).data(), length);
}

void write_bytes(Tree& tree, fuse_req_t request, fuse_ino_t id, std::string_view data, off_t offset,
                 const fuse_file_info* file) {
  Served& self = served(request);
  bool misplaced = false;
  if (file->writepage != 0) {
    tree.write_mapped(InodeId{id}, offset, as_bytes(data));
  } else {
    take_privileges(tree, request, InodeId{id}, must_clear_setid(), Change::grow);
    if ((file->flags & O_APPEND) != 0) {
      misplaced = self.rollbacks.append(tree, InodeId{id}, offset, as_bytes(data));
    } else {
      tree.write(InodeId{id}, offset, as_bytes(data));
    }
  }
  fuse_reply_write(request, data.size());
  // Until the reply, the writer has a page locked.
  if (misplaced) self.seeker.flush(self.session, InodeId{id}, {});
}

void on_write(fuse_req_t request, fuse_ino_t id, const char* data, size_t size, off_t offset,
              fuse_file_info* file) {
  Served& self = served(request);
  ++self.writes_begun;
  if (file->writepage != 0) ++self.mapped_writes_begun;
  Handler<write_bytes>::run(request, id, {data, size}, offset, file);
  if (file->writepage != 0) ++self.mapped_writes_ended;
  ++self.writes_ended;
}

void on_fsync(Tree& tree, fuse_req_t request, fuse_ino_t /*id*/, int /*data_only*/,
              fuse_file_info* /*file*/) {
  if (!served(request).read_only) tree.sync();
  fuse_reply_err(request, 0);
}

template <Detail kDetail>
void on_readdir(Tree& tree, fuse_req_t request, fuse_ino_t id, size_t size, off_t cookie,
                fuse_file_info* file) {
  constexpr bool kPlus = kDetail == Detail::attributes;
  if (cookie == 0 && file->fh != kUnnoted) note_read(tree, id, atime_rule(served(request), true));
  const size_t limit = std::min(size / (kPlus ? kLeastEntryBytes : kLeastNameBytes), kMostListed);
  std::string out(size, '\0');
  size_t used = 0;
  std::vector<InodeId> held;
  Served& self = served(request);
  const std::vector<ListedEntry> listed =
      InodeId{id} == kRootInode
          ? self.reconnects.list_root(self.session, tree, fuse_req_ctx(request)->pid, cookie, limit,
                                      kDetail)
          : tree.list(InodeId{id}, cookie, limit, kDetail);
  for (const ListedEntry& entry : listed) {
    const fuse_entry_param param = to_entry(request, entry.attributes);
    const char* name = entry.name.c_str();
    const auto next = static_cast<off_t>(entry.cookie);
    const size_t length =
        kPlus ? fuse_add_direntry_plus(request, &out[used], size - used, name, &param, next)
              : fuse_add_direntry(request, &out[used], size - used, name, &param.attr, next);
    if (length > size - used) break;
    used += length;
    if (kPlus && entry.name != "." && entry.name != "..") held.push_back(entry.attributes.id);
  }
  // The kernel would now take the listing that it has gathered for complete, and keep it.
  if (used == 0 && InodeId{id} == kSnapshotsInode) {
    fuse_lowlevel_notify_inval_inode(self.session, id, 0, 0);
  }
  // The kernel has locked the directory, so none of these was removed since the listing.
  for (const InodeId each : held) tree.hold(each);
  if (fuse_reply_buf(request, out.data(), used) == 0) return;
  for (const InodeId each : held) drop_references(tree, each, 1);
}

void on_statfs(Tree& tree, fuse_req_t request, fuse_ino_t /*id*/) {
  const Space space = tree.store().log().space();
  struct statvfs out {};
  out.f_bsize = out.f_frsize = kBlockBytes;
  out.f_blocks = space.total_bytes / kBlockBytes;
  out.f_bfree = out.f_bavail = space.free_bytes / kBlockBytes;
  // There is no table of inodes: they take what space there is.
  out.f_ffree = out.f_favail = space.free_bytes / kSectorBytes;
  out.f_files = tree.inode_count() + out.f_ffree;
  out.f_namemax = kMaxNameBytes;
  fuse_reply_statfs(request, &out);
}

void on_setxattr(Tree& tree, fuse_req_t request, fuse_ino_t id, const char* name, const char* value,
                 size_t size, int flags) {
  XattrMode mode = XattrMode::any;
  if ((flags & XATTR_CREATE) != 0) mode = XattrMode::create;
  if ((flags & XATTR_REPLACE) != 0) mode = XattrMode::replace;
  const bool keep_setgid =
      name != kAccessAcl || caller_is_in_group(request, tree.attributes(InodeId{id}).gid);
  tree.set_xattr(InodeId{id}, name, {value, size}, mode, keep_setgid);
  fuse_reply_err(request, 0);
}

void on_getxattr(Tree& tree, fuse_req_t request, fuse_ino_t id, const char* name, size_t size) {
  const auto& hook = served(request).options.root_xattr;
  auto value = InodeId{id} == kRootInode && hook ? hook(name) : std::nullopt;
  if (!value) value = tree.get_xattr(InodeId{id}, name);
  if (value) return reply_sized(request, *value, size);
  fuse_reply_err(request, ENODATA);
}

void on_listxattr(Tree& tree, fuse_req_t request, fuse_ino_t id, size_t size) {
  std::string names;
  for (const std::string& name : tree.list_xattrs(InodeId{id})) {
    if (fuse_req_ctx(request)->uid == 0 || !name.starts_with("trusted.")) (names += name) += '\0';
  }
  reply_sized(request, names, size);
}

void on_removexattr(Tree& tree, fuse_req_t request, fuse_ino_t id, const char* name) {
  tree.remove_xattr(InodeId{id}, name);
  fuse_reply_err(request, 0);
}

void on_fallocate(Tree& tree, fuse_req_t request, fuse_ino_t id, int mode, off_t offset,
                  off_t length, fuse_file_info* /*file*/) {
  const int action = mode & ~FALLOC_FL_KEEP_SIZE;
  if (action != 0 && action != FALLOC_FL_PUNCH_HOLE && action != FALLOC_FL_ZERO_RANGE) {
    fail(EOPNOTSUPP, "fallocate mode {:#x} is not supported", mode);
  }
  const FileRange range = to_range(offset, length);
  take_privileges(tree, request, InodeId{id}, is_unprivileged(request),
                  action == 0 ? Change::grow : Change::other);
  if (action != FALLOC_FL_PUNCH_HOLE) tree.allocate(InodeId{id}, range, action != mode);
  if (action != 0) tree.punch(InodeId{id}, range);
  // The first call saw to it that a refusal destroys nothing. This one reserves the new hole.
  if (action == FALLOC_FL_ZERO_RANGE) tree.allocate(InodeId{id}, range, true);
  fuse_reply_err(request, 0);
}

void on_copy(Tree& tree, fuse_req_t request, fuse_ino_t from, off_t from_offset,
             fuse_file_info* /*from_file*/, fuse_ino_t to, off_t to_offset,
             fuse_file_info* /*to_file*/, size_t length, int /*flags*/) {
  const FileRange range = to_range(from_offset, std::min(length, kMostCopiedBytes));
  take_privileges(tree, request, InodeId{to}, is_unprivileged(request), Change::grow);
  if (const AtimeRule rule = atime_rule(served(request)); tree.atime_is_due(InodeId{from}, rule)) {
    note_read(tree, from, rule);
    forget_attributes(request, InodeId{from});
  }
  fuse_reply_write(request, tree.clone(InodeId{from}, range, InodeId{to}, to_offset));
}

void on_ioctl(Tree& /*tree*/, fuse_req_t request, fuse_ino_t id, unsigned command,
              void* /*argument*/, fuse_file_info* /*file*/, unsigned flags, const void* in,
              size_t in_size, size_t out_size) {
  const std::string out = serve_chattr(served(request), InodeId{id},
                                       {.command = command,
                                        .flags = flags,
                                        .caller = fuse_req_ctx(request)->uid,
                                        .in = {static_cast<const char*>(in), in_size}});
  fuse_reply_ioctl(request, 0, out.data(), std::min(out.size(), out_size));
}

void on_lseek(Tree& tree, fuse_req_t request, fuse_ino_t id, off_t offset, int whence,
              fuse_file_info* /*file*/) {
  Served& self = served(request);
  // Told ENOSYS, the kernel calls the whole file data, which is always safe.
  if (self.kernel_protocol < Seeker::kLeastProtocol) {
    fuse_reply_err(request, ENOSYS);
  } else {
    const uint64_t found = self.seeker.seek(self.session, tree, InodeId{id}, offset, whence);
    fuse_reply_lseek(request, static_cast<off_t>(found));
  }
}

}  // namespace

const fuse_lowlevel_ops& operations() {
  static const fuse_lowlevel_ops table{
      .init = on_init,
      .lookup = Handler<on_lookup>::run,
      .forget = on_forget,
      .getattr = Handler<on_getattr>::run,
      .setattr = Handler<on_setattr>::run,
      .readlink = Handler<on_readlink>::run,
      .mknod = Handler<on_mknod>::run,
      .mkdir = Handler<on_mkdir>::run,
      .unlink = Handler<on_unlink>::run,
      .rmdir = Handler<on_rmdir>::run,
      .symlink = Handler<on_symlink>::run,
      .rename = Handler<on_rename>::run,
      .link = Handler<on_link>::run,
      .open = Handler<on_open>::run,
      .read = Handler<on_read>::run,
      .write = on_write,
      .fsync = Handler<on_fsync>::run,
      .opendir = on_opendir,
      .readdir = Handler<on_readdir<Detail::names>>::run,
      .fsyncdir = Handler<on_fsync>::run,
      .statfs = Handler<on_statfs>::run,
      .setxattr = Handler<on_setxattr>::run,
      .getxattr = Handler<on_getxattr>::run,
      .listxattr = Handler<on_listxattr>::run,
      .removexattr = Handler<on_removexattr>::run,
      .create = Handler<on_create>::run,
      .ioctl = Handler<on_ioctl>::run,
      .fallocate = Handler<on_fallocate>::run,
      .readdirplus = Handler<on_readdir<Detail::attributes>>::run,
      .copy_file_range = Handler<on_copy>::run,
      .lseek = Handler<on_lseek>::run,
  };
  return table;
}

}  // namespace mendfs
