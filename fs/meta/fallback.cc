#include "fs/meta/fallback.h"

#include <algorithm>

#include "fs/meta/keys.h"

#include "base/mutex.h"

namespace mendfs {
namespace {

// Moves the map's nodes, so that a commit costs no copy. Returns at most how much `into` grew, tail
// records aside: those have a bound of their own, and mostly die before a checkpoint.
size_t lay_over(Changes& into, Changes& newer) {
  size_t grown = 0;
  auto at = into.begin();
  while (!newer.empty()) {
    auto node = newer.extract(newer.begin());
    if (node.mapped() && !node.key().starts_with(static_cast<char>(Table::tail))) {
      grown += node.mapped()->size();
    }
    // Most keys are new, and follow the one before.
    const bool fits = (at == into.end() || node.key() <= at->first) &&
                      (at == into.begin() || std::prev(at)->first < node.key());
    if (!fits) at = into.lower_bound(node.key());
    if (at != into.end() && at->first == node.key()) {
      (at++)->second = std::move(node.mapped());
    } else {
      grown += size_of_change(node.key(), std::nullopt);
      into.insert(at, std::move(node));
    }
  }
  return grown;
}

}  // namespace

void Fallback::assemble() {
  Sources sources;
  if (checkpoint_) sources.push_back(checkpoint_);
  sources.insert(sources.end(), replicas_.begin(), replicas_.end());
  const auto below = mosaic_of(std::move(sources));
  certain_ = overlay(fresh_, overlay(frozen_, below));
  whole_ =
      gaps_.empty() ? certain_ : overlay(fresh_, overlay(frozen_, patch(below, gaps_, older_)));
}

void Fallback::start_from(Changes changes) { fresh_bytes_ += lay_over(fresh_, changes); }

void Fallback::add(std::shared_ptr<Replica> replica) {
  replicas_.push_back(std::move(replica));
  assemble();
}

void Fallback::add(std::shared_ptr<Checkpoint> checkpoint) {
  checkpoint_ = std::move(checkpoint);
  assemble();
}

void Fallback::drop_replicas() {
  replicas_.clear();
  // The checkpoint does not know what was put in the gaps.
  if (!std::exchange(gaps_, {}).empty()) checkpoint_.reset();
  older_.reset();
  assemble();
}

// The metadata lock crosses scopes: it is the caller's.
void Fallback::absorb(Changes& changes, MutexLock<Mutex>& view) NO_THREAD_SAFETY_ANALYSIS {
  const MutexLock lock(absorbing_);
  view.unlock();
  fresh_bytes_ += lay_over(fresh_, changes);
}

const Changes& Fallback::freeze() {
  if (frozen_.empty()) frozen_.swap(fresh_);
  lay_over(frozen_, fresh_);
  frozen_bytes_ += fresh_bytes_;
  fresh_bytes_ = 0;
  return frozen_;
}

Changes Fallback::restart(std::shared_ptr<Checkpoint> checkpoint) {
  if (!checkpoint) replicas_.clear();
  add(std::move(checkpoint));
  frozen_bytes_ = 0;
  // Only with those changes are the replicas of any use.
  return replicas_.empty() ? std::exchange(frozen_, {}) : Changes();
}

void Fallback::fill(KeyRanges gaps, std::shared_ptr<RecordSource> older) {
  gaps_ = std::move(gaps);
  older_ = std::move(older);
  assemble();
}

bool Fallback::get_certain(std::string_view key, std::optional<std::string>& value) {
  return certain_->get(key, value);
}

RecordSource& Fallback::whole() {
  const MutexLock wait(absorbing_);
  return *whole_;
}

bool Fallback::get(std::string_view key, std::optional<std::string>& value) {
  return whole().get(key, value);
}

std::unique_ptr<RecordCursor> Fallback::cursor(bool bulk) { return whole().cursor(bulk); }

}  // namespace mendfs
