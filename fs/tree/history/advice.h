#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "fs/tree/history/snapshots.h"

// What users are given and told about snapshots, wherever they meet them.

namespace mendfs {

// "@GMT-2026.01.31-12.00.00", which Samba knows. If that is taken, the next second's that is not.
std::string default_snapshot_name(MetaStore& meta, int64_t unix_seconds);

// A sentence for a pool that is full. Empty unless snapshots hold bytes that no live file has.
std::string advice_on_held_space(const Snapshots& snapshots);

// Whether there are paths, as fs/tree/maintenance.h gives them, and all are in snapshots.
bool only_in_snapshots(const Snapshots& snapshots, const std::vector<std::string>& paths);

constexpr const char* kOnlySnapshotsHurt =
    "No live file is affected. 'mendfs snapshot delete' removes a snapshot that is.";
constexpr const char* kSnapshotsAreHidden =
    "The pool has its own /.snapshots, which stays, and hides the snapshots. Rename it to see "
    "them.";
constexpr const char* kOlderReleasesRefuse =
    "The pool now has the feature snapshots: a mendfs without it refuses the pool.";

}  // namespace mendfs
