#pragma once

#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "fs/pool/parts.h"

// What `mendfs set` shows and changes. The values are text, and live in the metadata.

namespace mendfs {

// Names and their values.
using Settings = std::vector<std::pair<std::string, std::string>>;

// The default if the pool has none, or one that this release does not understand.
std::string setting_of(MetaStore& meta, std::string_view name);
Settings all_settings(MetaStore& meta);

// The values in the spelling in which they are stored. Throws EINVAL for an unknown name, a bad
// value, or a name that comes twice.
Settings checked_settings(const Settings& given);
// Stores all durably, or none, and puts them into effect. Returns sentences for the user.
std::vector<std::string> change_settings(Pool::Parts& pool, const Settings& given);
// Puts the stored ones into effect, for a pool that starts writing.
void apply_settings(Pool::Parts& pool);

}  // namespace mendfs
