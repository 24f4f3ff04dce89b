#pragma once

#include <string>
#include <vector>

#include "fs/jobs/queries.h"
#include "fs/pool/parts.h"

// What status makes of a pool, and the command that it names next. That command must be accepted as
// it stands, once NEW-DIR and DIR are filled in.

namespace mendfs {

struct Verdict {
  const char* state = "healthy";
  bool needs_attention = true;
  std::string message;
  std::string verb;  // The next command, and what follows the pool's name in it.
  std::string arguments;
  bool unmounted = false;  // It needs the pool unmounted.
};

// `lost` counts the stripes that cannot be decoded.
Verdict judge_pool(Pool::Parts& pool, const Lineup& lineup, const Census& census, uint64_t lost);
// For any POSIX shell. `name` stands for the pool, and may be empty.
std::string next_command(Pool::Parts& pool, const Verdict& verdict, const Lineup& lineup,
                         std::string name);
// The files with parts that could not be stored.
std::vector<std::string> incomplete_files(Pool::Parts& pool);

}  // namespace mendfs
