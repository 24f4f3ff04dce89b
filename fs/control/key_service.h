#pragma once

#include <string>

#include "fs/control/service.h"

// The requests about an encrypted pool's keys. No credential and no plain key is ever in one.
//
//   {"verb": "key", "wrapped": false}   lists the slots. It needs only the labels
//   {"verb": "key", "add": HEX}         a slot that the client has wrapped
//   {"verb": "key", "remove": NUMBER}
//
// The result has
//   pool_id, cipher
//   slots   [{slot, kind, time}], and if asked for, each whole slot as `wrapped`
//   slot    the one that was added or removed

namespace mendfs {

bool changes_keys(const Json& request);
Json list_keys(const Members& members, const Json& request);
Json serve_key(Pool::Parts& pool, const Json& request);

std::string key_slot_to_hex(const KeySlot& slot);
// Both throw EIO.
KeySlot key_slot_from_hex(const std::string& hex);
PoolId pool_id_from_hex(const std::string& hex);

}  // namespace mendfs
