#include "tools/daemon/reopen.h"

#include <cstdlib>

#include "base/log.h"

namespace mendfs {

std::string reopen_for_writing(std::unique_ptr<Pool>& pool, const std::vector<std::string>& members,
                               PoolOptions options) {
  options.members.disk_wait = {};
  options.expected_stamp = pool->members().stamp();
  PoolOptions writing = options;
  writing.members.read_only = writing.salvage = writing.thorough = false;
  writing.members.lock_wait = std::chrono::seconds(1);  // Programs are waiting too.
  pool.reset();
  std::string refusal;
  try {
    pool = Pool::open(members, writing);
    return refusal;
  } catch (const std::exception& error) {
    refusal = error.what();
  }
  try {
    pool = Pool::open(members, options);
  } catch (const std::exception& error) {
    log_error("the mount ends, since the pool cannot be opened again: {}", error.what());
    std::_Exit(1);
  }
  return refusal;
}

}  // namespace mendfs
