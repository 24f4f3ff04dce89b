#include "fs/crypt/keyholder.h"

#include <algorithm>
#include <cerrno>

#include "base/error.h"

namespace mendfs {

bool Keyholder::try_slots(const PoolId& pool, const std::vector<KeySlot>& slots,
                          const Credential& tried) {
  for (const KeySlot& slot : slots) {
    SharedKeys found = unwrap_keys(slot, tried);
    if (!found || found->pool() != pool) continue;
    keys_ = std::move(found);
    opened_ = slot.salt;
    return true;
  }
  return false;
}

SharedKeys Keyholder::unlock(const PoolId& pool, const std::vector<KeySlot>& slots,
                             const std::string& member) {
  if (keys_ && keys_->pool() == pool) return keys_;
  if (slots.empty()) {
    fail(EINVAL, "the pool of {} has no key slot: its creation was not completed", member);
  }
  confirmed_ = false;
  if (given_ && try_slots(pool, slots, *given_)) return keys_;
  int failures = given_ ? 1 : 0;
  for (; ask_; ++failures) {
    const std::optional<Credential> answer = ask_(member, failures);
    if (!answer) break;
    if (try_slots(pool, slots, *answer)) return keys_;
  }
  if (failures == 0) {
    fail(ENOKEY,
         "the pool of {} is encrypted, and no key was given: use --key-file FILE, the mount option "
         "key_file=FILE, or a terminal",
         member);
  }
  fail(EKEYREJECTED, "wrong key: it opens no slot of the pool of {}{}", member,
       given_ ? given_->hint() : "");
}

void Keyholder::confirm(const std::vector<KeySlot>& slots) {
  if (!confirmed_ && std::ranges::count(slots, opened_, &KeySlot::salt) == 0) {
    keys_ = nullptr;
    fail(EKEYREVOKED, "wrong key: its slot has been removed from the pool");
  }
  confirmed_ = true;
  given_.reset();
}

}  // namespace mendfs
