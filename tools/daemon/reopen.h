#pragma once

#include <memory>
#include <string>
#include <vector>

#include "fs/pool/pool.h"

namespace mendfs {

// Closes a pool that was opened read-only with these options, and opens it for writing. Nothing may
// use it meanwhile. If that is refused, opens it as before and returns the reason.
//
// If neither shows the state that the kernel has cached, it ends the process, which loses nothing.
std::string reopen_for_writing(std::unique_ptr<Pool>& pool, const std::vector<std::string>& members,
                               PoolOptions options);

}  // namespace mendfs
