#pragma once

#include <memory>
#include <string>
#include <vector>

#include "fs/pool/pool.h"

namespace mendfs {

// Closes a pool that was opened read-only with these options, and opens it for writing. Nothing may
// use it meanwhile. If that is refused, opens it as before and returns the reason.
//
// A pool that could not be opened as before is refused while it is still open. If it comes to that
// only in between, this ends the process, which loses nothing.
std::string reopen_for_writing(std::unique_ptr<Pool>& pool, std::vector<std::string> members,
                               PoolOptions options);

}  // namespace mendfs
