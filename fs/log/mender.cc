#include "fs/log/mender.h"

#include "base/error.h"
#include "fs/log/kept_stripes.h"
#include "fs/log/state.h"

namespace mendfs {

RestoreResult Mender::restore(StripeId id, const std::vector<ShardMove>& moves) {
  return publish({draft(id, moves)}).front();
}

Draft Mender::draft(StripeId id, const std::vector<ShardMove>& moves,
                    const std::function<void()>& queued) {
  state_.expect_writing();
  return draft_shards(state_, id, moves, queued);
}

std::vector<RestoreResult> Mender::publish(const std::vector<Draft>& drafts) {
  return publish_drafts(state_, drafts);
}

StripeReport Mender::verify(StripeId id, bool record) { return verify_stripe(state_, id, record); }

std::vector<StripeId> Mender::take_damaged() { return state_.committer.take_damaged(); }

std::map<DiskId, DiskErrors> Mender::disk_errors() { return state_.health.errors(); }

void Mender::count_damage(DiskId disk) {
  state_.health.count(disk, &DiskErrors::checksum);
  state_.health.count(disk, &DiskErrors::healed);
}

Strays Mender::sweep(DiskId disk, bool remove) {
  StoreState& s = state_;
  if (!remove) return s.janitor.sweep(disk, false);
  s.expect_writing();
  // Cleared first, so that what goes wrong during the sweep sets it again.
  s.health.set_unswept(disk, false);
  try {
    auto strays = s.janitor.sweep(disk, true);
    if (!strays.paths.empty()) s.placements.measure();
    return strays;
  } catch (const Error&) {
    s.health.set_unswept(disk, true);
    throw;
  }
}

void Mender::stop_keeping_strays(DiskId disk) {
  Txn txn(state_.meta);
  if (stop_keeping_stripes(txn, disk)) call_for_sweep(disk);
}

void Mender::call_for_sweep(DiskId disk) { state_.health.set_unswept(disk, true); }

bool Mender::was_left_unswept(DiskId disk) { return state_.health.unswept(disk); }

void Mender::doubt(DiskId disk, bool doubted) { state_.health.doubt(disk, doubted); }

void Mender::save_counters() {
  Txn txn(state_.meta);
  state_.ledger.save(txn);
}

bool Mender::needs_sweep(DiskId disk) { return state_.crashed || state_.health.unswept(disk); }

bool Mender::check_counters(bool repair) {
  StoreState& s = state_;
  if (s.ledger.check(View(s.meta))) return true;
  if (repair) {
    Txn txn(s.meta);
    s.ledger.recount(txn);
  }
  return false;
}

}  // namespace mendfs
