#include "fs/jobs/reorderer.h"

#include <algorithm>
#include <utility>

#include "base/log.h"
#include "fs/jobs/queries.h"
#include "fs/tree/order.h"

namespace mendfs {
namespace {

constexpr int kQuietLooks = 2;

// The old bytes are scattered, so that no stripe of them dies before the end.
bool has_room_to_order(Store& store, const Inode& file, uint64_t position) {
  const uint64_t left = std::min(file.stored_bytes, file.size - std::min(file.size, position));
  return store.log().space().ready_bytes >=
         store.log().reserved() + left + 2 * store.log().stripe_capacity();
}

}  // namespace

Reorderer::Reorderer(Members& members, Store& store, Logbook& logbook)
    : members_(members), store_(store), logbook_(logbook) {}

Reorderer::~Reorderer() = default;

bool Reorderer::look_for_work() {
  const uint64_t user_bytes = store_.log().appended(Purpose::user);
  if (user_bytes_ != user_bytes) {
    for (const auto& [id, writes] : unordered_files(store_)) {
      const auto [found, added] = files_.try_emplace(id);
      File& file = found->second;
      if (!added && file.writes == writes) continue;
      file = {.writes = writes, .quiet_looks = -1, .position = file.position};
      if (id == current_) pass_.reset();
    }
    user_bytes_ = user_bytes;
  }
  bool waiting = false;
  for (auto& [id, file] : files_) {
    if (file.state == State::put_off ||
        (file.state == State::waiting && ++file.quiet_looks >= kQuietLooks)) {
      file.state = State::ready;
    }
    waiting = waiting || file.state == State::waiting;
  }
  return waiting;
}

bool Reorderer::step() {
  for (auto& [key, file] : files_) {
    const InodeId id = key;
    if (file.state != State::ready || (pass_ && id != current_)) continue;
    try {
      if (work_on(id, file)) return true;
      pass_.reset();
    } catch (const Error& error) {
      // Trying again would not mend the file, and would keep the disks awake.
      log_warning("cannot put inode {} in order: {}", raw(id), error.what());
      pass_.reset();
      file.state = State::parked;
      if (error.code() == EIO) finish(id);
      return true;
    }
  }
  return false;
}

bool Reorderer::work_on(InodeId id, File& file) {
  const std::optional<Inode> inode = find_inode(View(store_.meta()), id);
  if (!inode || !inode->is_file() || inode->links == 0) {
    finish(id);
    return true;
  }
  file.state = State::put_off;
  if (!redundancy_shortfall(members_, store_).empty()) return false;
  if (!has_room_to_order(store_, *inode, file.position)) return false;
  if (writes_to_unordered(store_, id).value_or(file.writes) != file.writes) return false;
  if (!pass_ && is_patchy(store_, *inode)) {
    file.state = State::parked;
    return true;
  }
  file.state = State::ready;
  if (!pass_) pass_ = std::make_unique<Ordering>(store_, id, file.position);
  current_ = id;
  logbook_.count_compaction(pass_->step());
  file.position = pass_->position();
  if (pass_->done()) finish(id);
  return true;
}

void Reorderer::finish(InodeId id) {
  pass_.reset();
  unlist_unordered(store_, id);
  files_.erase(id);
}

}  // namespace mendfs
