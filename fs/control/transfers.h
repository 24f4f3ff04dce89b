#pragma once

#include <nlohmann/json_fwd.hpp>

#include "fs/control/service.h"

// The requests that have a stream beside them. Results and progress are as in service.h.
//
//   {"verb": "send", "snapshot": NAME, "from": NAME, "resume": TOKEN}
//   {"verb": "receive"}          takes streams until the input ends
//
// Both results have
//   bytes         of the stream
// and that of receive
//   snapshots     [name], of those that have arrived, also after a failure
//   resume_token  null, or after a failure the token with which to go on

namespace mendfs {

bool is_transfer(const Json& request);
// Progress is also asked for while the stream stalls, unless its descriptor blocks a write.
// Never throws. The strings of its result are not yet escaped.
Json serve_transfer(Pool::Parts& pool, const Json& request, const ProgressCallback& progress,
                    const StreamOpener& open);

// [{snapshot, from, resume_token, running}]
Json describe_receives(Pool::Parts& pool);

}  // namespace mendfs
