#include "tools/daemon/reopen.h"

#include <algorithm>
#include <cstdlib>

#include "base/log.h"

namespace mendfs {
namespace {

// The members that were named for the mount may be the ones that have gone since.
std::vector<std::string> with_online_members(std::vector<std::string> paths,
                                             const Members& members) {
  for (std::string& path : paths) path = members.options().io->canonical(path);
  for (const MemberStatus& disk : members.list()) {
    if (disk.online && std::ranges::count(paths, disk.member.path) == 0)
      paths.push_back(disk.member.path);
  }
  return paths;
}

// Readers share the disks, so this needs nothing closed.
void try_reading(const std::vector<std::string>& members, PoolOptions options) {
  options.background = options.upkeep = false;
  options.on_event = nullptr;
  Pool::open(members, options);
}

}  // namespace

std::string reopen_for_writing(std::unique_ptr<Pool>& pool, std::vector<std::string> members,
                               PoolOptions options) {
  options.members.disk_wait = {};
  options.expected_stamp = pool->members().stamp();
  try {
    members = with_online_members(std::move(members), pool->members());
    try_reading(members, options);
  } catch (const std::exception& error) {
    return error.what();
  }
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
