#pragma once

#include "fs/control/service.h"
#include "fs/pool/parts.h"

// {"verb": "snapshot", "action": ACTION, ...}, as in service.h. A snapshot is described as
// {name, time, origin, incomplete}, where origin is manual, schedule or received.
//
//   action    takes          gives
//   create    ["name"]       snapshot
//   list                     snapshots: [each with unique_bytes], held_bytes
//   show      "name"         snapshot
//   delete    "name"
//   rollback  "name"         snapshot: the one of the state before
//   diff      "name", ["new"], ["start"]
//                            changes: [[change, type, path, old_path]], in no order
//                            next: the "start" of the next request, or null after the last

namespace mendfs {

// Throws what serve() turns into a refusal.
Json serve_snapshot(Pool::Parts& pool, const Json& request, const ProgressCallback& progress);
bool changes_snapshots(const Json& request);

// For status: {count, held_bytes}. Null if they cannot be read.
Json summarize_snapshots(Pool::Parts& pool);

}  // namespace mendfs
