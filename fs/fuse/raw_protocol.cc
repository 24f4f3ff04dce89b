#include "fs/fuse/raw_protocol.h"

#include <linux/fuse.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/uio.h>
#include <unistd.h>

#include <array>
#include <cstddef>
#include <utility>

#include "base/log.h"

namespace mendfs {
namespace {

// Older kernel headers lack these.
constexpr uint32_t kSyncfs = 50;
constexpr uint32_t kTmpfile = 51;
constexpr uint32_t kStatx = 52;
struct StatxReply {
  uint64_t valid_seconds = 0;
  std::array<uint64_t, 3> unused{};
  struct statx status {};
};
static_assert(sizeof(StatxReply) == 288);

thread_local uint32_t sent_opcode = 0;
thread_local bool clear_setid = false;
thread_local bool init_offers_killpriv = false;

template <typename Body>
Body& body_of(fuse_buf& request) {
  return *reinterpret_cast<Body*>(static_cast<fuse_in_header*>(request.mem) + 1);
}

statx_timestamp to_statx_time(Timestamp time) {
  statx_timestamp out{};
  out.tv_sec = time.seconds;
  out.tv_nsec = time.nanoseconds;
  return out;
}

}  // namespace

void ask_for_killpriv([[maybe_unused]] fuse_session* session) {
#ifndef FUSE_CAP_HANDLE_KILLPRIV_V2
  static const fuse_custom_io kPatching{
      .writev =
          [](int device, iovec* parts, int count, void*) {
            if (std::exchange(init_offers_killpriv, false) && count == 2 &&
                parts[1].iov_len > offsetof(fuse_init_out, flags)) {
              static_cast<fuse_init_out*>(parts[1].iov_base)->flags |= FUSE_HANDLE_KILLPRIV_V2;
            }
            return writev(device, parts, count);
          },
      .read = [](int device, void* into, size_t size, void*) { return read(device, into, size); }};
  if (fuse_session_custom_io(session, &kPatching, fuse_session_fd(session)) != 0) {
    log_info("each write will take two requests");
  }
#endif
}

void translate_request(fuse_buf& request) {
  uint32_t& opcode = static_cast<fuse_in_header*>(request.mem)->opcode;
  sent_opcode = opcode;
  init_offers_killpriv =
      opcode == FUSE_INIT && (body_of<fuse_init_in>(request).flags & FUSE_HANDLE_KILLPRIV_V2) != 0;
  clear_setid = (opcode == FUSE_WRITE &&
                 (body_of<fuse_write_in>(request).write_flags & FUSE_WRITE_KILL_SUIDGID) != 0) ||
                (opcode == FUSE_SETATTR &&
                 (body_of<fuse_setattr_in>(request).valid & FATTR_KILL_SUIDGID) != 0);
  if (opcode == kTmpfile) opcode = FUSE_CREATE;
  if (opcode == kStatx) opcode = FUSE_GETATTR;
  if (opcode == kSyncfs) {
    opcode = FUSE_FSYNCDIR;
    body_of<fuse_fsync_in>(request) = {};  // It is longer, but the buffer could hold a write.
  }
}

bool must_clear_setid() { return clear_setid; }
bool is_tmpfile() { return sent_opcode == kTmpfile; }
bool is_statx() { return sent_opcode == kStatx; }

void reply_statx(fuse_req_t request, const struct stat& status, const Attributes& attributes,
                 std::optional<Timestamp> birth, uint64_t valid_seconds) {
  StatxReply reply{.valid_seconds = valid_seconds};
  struct statx& out = reply.status;
  out.stx_mask = STATX_BASIC_STATS | (birth ? STATX_BTIME : 0);
  out.stx_ino = raw(attributes.id);
  out.stx_mode = static_cast<uint16_t>(attributes.mode);
  out.stx_nlink = attributes.links;
  out.stx_uid = attributes.uid;
  out.stx_gid = attributes.gid;
  out.stx_size = attributes.size;
  out.stx_blksize = static_cast<uint32_t>(status.st_blksize);
  out.stx_blocks = static_cast<uint64_t>(status.st_blocks);
  out.stx_rdev_major = major(status.st_rdev);
  out.stx_rdev_minor = minor(status.st_rdev);
  out.stx_atime = to_statx_time(attributes.atime);
  out.stx_mtime = to_statx_time(attributes.mtime);
  out.stx_ctime = to_statx_time(attributes.ctime);
  out.stx_btime = to_statx_time(birth.value_or(Timestamp{}));
  out.stx_attributes_mask = STATX_ATTR_IMMUTABLE | STATX_ATTR_APPEND;
  if ((attributes.flags & kImmutable) != 0) out.stx_attributes |= STATX_ATTR_IMMUTABLE;
  if ((attributes.flags & kAppendOnly) != 0) out.stx_attributes |= STATX_ATTR_APPEND;
  fuse_reply_buf(request, reinterpret_cast<const char*>(&reply), sizeof reply);
}

}  // namespace mendfs
