#pragma once

#include <map>

#include "fs/meta/checkpoint.h"

// What the members' checkpoint directories hold, and how a checkpoint gets there.

namespace mendfs {

struct HeldCheckpoint {
  std::optional<CheckpointHead> head;
  std::string damage;      // What is wrong with the head, if there is one.
  uint64_t witnessed = 0;  // The last commit that this member knows to have been acknowledged.
};

struct HeldCheckpoints {
  std::map<DiskId, HeldCheckpoint> by_disk;  // For each online member.
  std::vector<CheckpointHead> heads;         // The different ones, the newest first.
};
HeldCheckpoints find_checkpoints(const Members& members);

// Gives each of the disks the runs that it lacks, and then the head. Returns those that have it,
// durably. Throws if there are none.
Disks install_checkpoint(const Members& members, Disks disks, const Checkpoint& checkpoint);
// Removes the runs that the head does not name.
void prune_checkpoints(Disks disks, const CheckpointHead& head);

// The first of the runs that should be merged with all after it. Nothing if none should.
std::optional<size_t> first_run_to_merge(const std::vector<Run>& runs);

}  // namespace mendfs
