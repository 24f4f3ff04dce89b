#include "fs/jobs/chores.h"

#include "base/error.h"
#include "base/log.h"
#include "fs/jobs/queries.h"

namespace mendfs {

void tend_replicas(Members& members, Store& store) {
  store.meta().maintain(wanted_replicas(store.table().census()));
  const Lineup lineup = take_lineup(members);
  for (const ReplicaProblem& problem : store.meta().take_problems()) {
    const auto found = lineup.find(problem.disk);
    if (found != lineup.end() && found->second.online) store.mender().count_damage(problem.disk);
  }
}

void tend_labels(Members& members, Store& store) {
  if (!members.labels_are_damaged()) return;
  for (const DiskId disk : members.check_labels(true)) store.mender().count_damage(disk);
}

void sweep_disks(Members& members, Store& store) {
  if (store.meta().disks_refuse_checkpoints()) return;
  for (const auto& [id, disk] : take_lineup(members)) {
    if (!disk.takes_writes() || disk.member.ssd || !store.mender().needs_sweep(id)) continue;
    try {
      store.mender().sweep(id, true);
    } catch (const Error& error) {
      log_info("cannot sweep {}: {}", disk.member.path, error.what());
    }
  }
}

}  // namespace mendfs
