// The key slots in the labels of an encrypted pool.

#include <algorithm>
#include <cerrno>

#include "base/error.h"
#include "fs/disk/members_state.h"

namespace mendfs {

std::vector<KeySlot> Members::key_slots() const {
  const MutexLock lock(state_->mutex);
  return state_->roster.key_slots;
}

uint32_t Members::add_key_slot(KeySlot slot) {
  const MutexLock change(state_->change_mutex);
  Roster next = state_->steady_roster();
  if (!keys()) fail(EINVAL, "the pool is not encrypted");
  if (slot.algorithm != keys()->algorithm()) fail(EINVAL, "the slot is of another pool");
  if (next.key_slots.size() == kMostKeySlots) {
    fail(ENOSPC, "a pool has at most {} keys: remove one first", kMostKeySlots);
  }
  slot.id = next.key_slots.empty() ? 1 : next.key_slots.back().id + 1;
  slot.time = options().time->unix_seconds();
  next.key_slots.push_back(slot);
  state_->publish(std::move(next));
  return slot.id;
}

void Members::check_removable_key_slot(uint32_t id) const {
  const std::vector<KeySlot> slots = key_slots();
  if (std::ranges::count(slots, id, &KeySlot::id) == 0) {
    fail(ENOENT, "the pool has no key slot {}: see `mendfs key list`", id);
  }
  if (slots.size() == 1) {
    fail(EPERM, "slot {} is the last, and nothing else opens the pool: add another key first", id);
  }
}

void Members::remove_key_slot(uint32_t id) {
  const MutexLock change(state_->change_mutex);
  check_removable_key_slot(id);
  Roster next = state_->steady_roster();
  std::erase_if(next.key_slots, [&](const KeySlot& slot) { return slot.id == id; });
  state_->publish(std::move(next));
}

}  // namespace mendfs
