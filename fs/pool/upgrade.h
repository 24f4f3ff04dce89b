#pragma once

#include "fs/pool/parts.h"

// Giving an older pool the features that `create` gives a new one.

namespace mendfs {

struct Upgrade {
  bool upgraded = false;
  std::string message;
  std::vector<std::string> notes;
};
Upgrade upgrade_pool(Pool::Parts& pool);

// For a pool that is writing. Returns a sentence on what that means, unless it had them already.
std::optional<std::string> turn_on_features(Pool::Parts& pool);
// Whether any stripe with the latest id of that code has the layout of format 1.
bool has_old_layout(Store& store, const Code& code);

}  // namespace mendfs
