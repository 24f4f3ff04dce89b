#pragma once

#include "fs/jobs/jobs.h"
#include "fs/pool/parts.h"

// The verbs that change a pool. Each checks all before it changes anything, throws its refusal, and
// returns once its job has been started. Paths are canonical.

namespace mendfs {

struct Undertaking {
  std::shared_ptr<Job> job;
  std::vector<std::string> notes;
  // Called when the job has ended. A sentence on why the request is not met, or nothing if it is.
  std::function<std::string()> shortfall;
  std::string success;  // The verdict if it is.
};

Undertaking begin_rebuild(Pool::Parts& pool, const std::vector<std::string>& onto, bool accept_loss,
                          RateLimit limit);
Undertaking begin_add(Pool::Parts& pool, const std::string& path, bool spare, RateLimit limit);
// `onto` may be empty.
Undertaking begin_remove(Pool::Parts& pool, const std::string& path, const std::string& onto,
                         RateLimit limit);
// Without a SPEC, it only rewrites stripes that have an old code or layout.
Undertaking begin_convert(Pool::Parts& pool, const std::optional<std::string>& spec,
                          RateLimit limit);

}  // namespace mendfs
