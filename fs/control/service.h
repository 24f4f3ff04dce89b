#pragma once

#include <functional>
#include <nlohmann/json_fwd.hpp>
#include <string>
#include <vector>

#include "fs/pool/pool.h"

// The verbs that act on a pool, as JSON in and JSON out, the same mounted or not.
//
// Sizes are bytes, times are Unix seconds. Every string in a result has been through escaped().
// Paths in a request are absolute and raw, so a transport must carry bytes that are not UTF-8.
//
// Requests. Only "verb" is needed, and "disk" where it is listed.
//   {"verb": "status", "pool": NAME}                    NAME stands for the pool in next_command
//   {"verb": "rebuild", "onto": [DIR...], "accept_loss": false}
//   {"verb": "fsck", "repair": false, "accept_loss": false}
//   {"verb": "add", "disk": DIR, "spare": false, "ssd": false}
//   {"verb": "remove", "disk": DIR, "onto": DIR}        "onto" may also be a list of one
//   {"verb": "convert", "code": SPEC}                   without "code", the pool keeps its own
//   {"verb": "set", "settings": {NAME: VALUE...}}       without any, it only shows them
//   {"verb": "snapshot", ...}                           see snapshot_requests.h
//   {"verb": "upgrade"}
//   {"verb": "key"}                                     see key_service.h
// The jobs also take "limit" (bytes a second, 0 for none) and "wait" (true). With "wait"
// false the job is left running and the exit status is 0. A request joins a job of its kind that is
// running, and its "limit", if present, replaces that job's.
//
// Every result has
//   exit_status  0, 1 if the pool needs attention or the job fell short, 2 if refused or failed.
//                For fsck: 0 clean, 1 repaired, 4 errors left, 8 could not run, 16 bad request.
//   error        only if refused or failed: the reason. Other keys may then be absent.
//   message      otherwise: the verdict, in a sentence or two.
//   notes        [sentence]: warnings and advice, such as that a wider code would now pay.
//
// status
//   state        healthy, degraded, rebuilding or damaged. Without the key of an encrypted pool it
//   is
//                locked, and only pool_id, encrypted, mounted, disks and next_command follow.
//   encrypted, cipher   the second is null for a plain pool
//   pool_id, code, n, k, tolerates, writable
//   mounted      whether a daemon answered
//   can_lose     further disks that may be lost; negative once data is unreadable
//   disks        [{id, path, state, role, ailment, problem, total_bytes, free_bytes, shard_bytes,
//                  metadata, ssd, errors: {read, write, checksum, healed}}]
//                state: online, missing, spare, leaving, or an active disk's ailment.
//                role: active, ssd, spare or leaving. ailment: read-only, slow, full or "".
//                problem: what is wrong with it, or "". metadata: whether it holds a replica.
//   space        {total_bytes, free_bytes, live_bytes, dead_bytes}, in user bytes
//   compression  {setting, ratio, file_bytes, stored_bytes}
//                ratio: of all data. The bytes are those of the compressed data alone.
//   stripes      {total, degraded, lost, other_code}
//   metadata     {replicas, wanted, checkpoint_time, checkpoint_copies, checkpoint_seconds,
//                 checkpoint_cpu_seconds, state_time}
//                checkpoint_time: null if there is none. checkpoint_seconds: spent on them since
//                the mount. state_time: null unless only an older state is left; 0 if unknown.
//   ssds         null without SSDs, or {members, replicas, at_risk, at_risk_since, at_risk_bytes}
//                at_risk: whether the loss of all SSDs at once would lose changes: those after the
//                time at_risk_since, which wrote at_risk_bytes to files. Each is null if unknown.
//   written      {user_bytes, compaction_bytes}, over the pool's life
//   snapshots    {count, held_bytes}: of live_bytes, those that no live file has. Null if unknown.
//   last_scrub   null or {time, errors, repaired}
//   jobs         [progress], the most urgent first
//   receives     [{snapshot, from, resume_token, running}], the unfinished ones
//   next_command what to type next, or ""
//
// rebuild, add, remove and convert
//   bytes_read, bytes_rebuilt, rs_bytes_read   for decoded and copied shards
//   bytes_rewritten                            user bytes moved to new stripes
//   stripes, seconds, can_lose, code
//   lost_files   [path from the pool's root, such as "/photos/a.jpg"]
//   running      true if the job goes on in the background
//
// set
//   settings     {NAME: VALUE...}, all of them
//
// upgrade
//   upgraded     false if there was nothing to do
//
// fsck
//   errors       problems found, repaired or not
//   repaired
//   problems     [{what, repaired}], the first 1000
//   resumed_from null, or when the check began that this one went on with
//   lost_files, bytes_read, stripes, seconds, running
//
// Progress
//   {job, done_bytes, total_bytes, bytes_per_second, seconds_left, limit}
//   job: rebuild, remove, rebalance, convert or fsck. seconds_left is null until it is known.

namespace mendfs {

using Json = nlohmann::json;

// Called in the thread of serve(), about five times a second while it waits. Returning false ends
// the wait: a mounted pool carries on with the job, and an unmounted one is closed cleanly.
using ProgressCallback = std::function<bool(const Json& progress)>;

// For the requests of transfers.h: gives the descriptor that takes or has their stream.
using StreamOpener = std::function<int()>;

// Never throws, whatever the request holds. Checks no permission. Many calls may run at once.
Json serve(Pool& pool, const Json& request, const ProgressCallback& progress = {},
           const StreamOpener& stream = {});

// Opens the pool without upkeep, and read-only unless the request changes it. Serves the request,
// waiting whatever "wait" says, and closes the pool. Never throws.
Json serve_unmounted(const std::vector<std::string>& paths, PoolOptions options,
                     const Json& request, const ProgressCallback& progress = {},
                     const StreamOpener& stream = {});

// False for status, for send, for set without settings, and for fsck without "repair".
bool changes_pool(const Json& request);

}  // namespace mendfs
