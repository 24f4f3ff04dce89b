#pragma once

#include "fs/control/service.h"
#include "fs/pool/parts.h"

namespace mendfs {

// The result of status. `name` is what to call the pool in the next command, or empty.
Json describe_pool(Pool::Parts& pool, const std::string& name);
Json describe_progress(const Progress& progress);
// What the labels alone say.
Json describe_locked_pool(const Members& members, const std::string& name);

}  // namespace mendfs
