#include "fs/log/late_records.h"

namespace mendfs {

LateRecords::~LateRecords() {
  if (stripes_.empty()) return;
  const View view(core_.meta);
  for (const auto& stripe : stripes_) stripe->awaited = false;
}

void LateRecords::note_cut(Txn& txn) {
  stripes_ = core_.unsealed.closed();
  for (const auto& stripe : stripes_) {
    live_bytes_.push_back(Ledger::live_bytes(txn, stripe->id));
    stripe->awaited = live_bytes_.back() > 0;
  }
  if (!stripes_.empty()) sums_ = core_.ledger.sums(txn);
  new_shards_ = std::exchange(core_.unannounced_shards, false);
}

Changes LateRecords::take() {
  Changes records;
  if (stripes_.empty()) return records;
  const View view(core_.meta);
  std::vector<std::pair<Unsealed*, Changes>> tails;
  for (size_t i = 0; i < stripes_.size(); ++i) {
    Unsealed& stripe = *stripes_[i];
    if (stripe.data) {
      if (stripe.awaited) tails.emplace_back(&stripe, UnsealedStripes::unsaved_records(stripe));
      continue;
    }
    for (const uint32_t offset : stripe.tail) records[tail_key(stripe.id, offset)] = std::nullopt;
    if (!stripe.awaited || !stripe.record) continue;
    core_.ledger.backdate(view, {*stripe.record, stripe.scheme}, live_bytes_[i], sums_, records);
    new_shards_ = true;
  }
  // Nothing may fail once a stripe counts its records as written.
  for (auto& [stripe, tail] : tails) stripe->tail.reserve(stripe->tail.size() + tail.size());
  for (auto& [stripe, tail] : tails) {
    UnsealedStripes::mark_saved(*stripe);
    records.merge(tail);
  }
  for (const auto& stripe : std::exchange(stripes_, {})) stripe->awaited = false;
  return records;
}

}  // namespace mendfs
