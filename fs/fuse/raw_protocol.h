#pragma once

#include "fs/fuse/libfuse.h"
#include "fs/tree/tree.h"

// What libfuse 3.14 lacks of the kernel's protocol. Each newer request is turned into an older one
// of the same shape, with every release of libfuse, so that all builds behave alike.
//
//   KILLPRIV_V2                  libfuse has it from 3.17
//   TMPFILE, served as create    from 3.17
//   STATX, served as getattr     from 3.18, but some builds of that never answer it
//   SYNCFS, served as fsyncdir   in no release yet

namespace mendfs {

// With KILLPRIV_V2 the daemon takes away the privileges of a file that changes, and the kernel need
// not ask for its capabilities before every write. This is the bit for fuse_conn_info::want.
#ifdef FUSE_CAP_HANDLE_KILLPRIV_V2
constexpr unsigned kWantKillpriv = FUSE_CAP_HANDLE_KILLPRIV_V2;
#else
constexpr unsigned kWantKillpriv = 0;
#endif

// Without that bit, patches the reply to INIT. For a session that has just been mounted.
void ask_for_killpriv(fuse_session* session);

// Call in the serving thread, before libfuse gets the request.
void translate_request(fuse_buf& request);

// These three describe the request that this thread is serving.

// Whether the kernel wants setuid and setgid cleared by this write or setattr.
bool must_clear_setid();
// Whether this create stands for O_TMPFILE.
bool is_tmpfile();
// Whether this getattr needs reply_statx.
bool is_statx();

// Takes the times from `attributes`, since those of `status` may have only 32 bits.
void reply_statx(fuse_req_t request, const struct stat& status, const Attributes& attributes,
                 std::optional<Timestamp> birth, uint64_t valid_seconds);

}  // namespace mendfs
