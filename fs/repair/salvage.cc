#include <cerrno>

#include "base/error.h"
#include "base/log.h"
#include "fs/repair/jobs.h"
#include "fs/repair/survey.h"
#include "fs/tree/maintenance.h"

namespace mendfs {

bool salvage(Pool::Parts& pool, StripeId id, bool mismatch, Outcome& outcome) {
  const auto use = find_stripe(pool.store, id);
  if (!use) return true;
  const std::vector<Location> lost = mismatch ? std::vector{Location{id, 0, use->stripe.length}}
                                              : pool.store.verify(id, true).lost;
  const std::vector<std::string> paths = paths_touching(pool.store, lost);
  if (paths.empty() && !mismatch) {
    try {
      outcome.bytes_rewritten += rewrite_stripe(pool.store, id);
      return true;
    } catch (const Error& error) {
      if (error.code() != EIO && error.code() != ENOSPC) throw;
      log_warning("cannot save what is left of stripe {}: {}", raw(id), error.what());
    }
  }
  pool.lost.insert(id);
  for (const std::string& path : paths) {
    if (outcome.lost_files.insert(path).second && pool.options.upkeep) {
      log_error("part of /{} is lost", path);
    }
  }
  return false;
}

}  // namespace mendfs
