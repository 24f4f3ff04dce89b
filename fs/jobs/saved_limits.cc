#include "fs/jobs/saved_limits.h"

#include <algorithm>
#include <array>

#include "base/log.h"
#include "fs/meta/keys.h"

namespace mendfs {
namespace {

std::string limit_key(JobKind kind) {
  constexpr std::array kNames{"restore", "rebalance", "convert", "fsck"};
  return key_in(Table::setting).bytes("limit/").bytes(kNames.at(static_cast<size_t>(kind))).take();
}

// A release that knows no limits may end one job and begin another. This tells the two apart.
std::vector<uint64_t> goals_of(const Members& members, const Store& store, JobKind kind) {
  std::vector<uint64_t> goals;
  if (kind == JobKind::convert) goals = {raw(store.table().current_code())};
  for (const MemberStatus& disk : members.list()) {
    const uint64_t id = raw(disk.member.id);
    if (kind == JobKind::rebalance) goals = {id};
    if (kind == JobKind::restore && disk.member.role == Role::leaving) goals.push_back(id);
  }
  if (goals.empty()) goals = {0};
  return goals;
}

}  // namespace

uint64_t load_limit(const Members& members, Store& store, JobKind kind) {
  if (!store.meta().writable()) return 0;
  try {
    const auto value = View(store.meta()).get(limit_key(kind));
    if (!value) return 0;
    Decoder in(*value, "limit record");
    const uint64_t limit = in.varint();
    return std::ranges::count(goals_of(members, store, kind), in.varint()) > 0 ? limit : 0;
  } catch (const Error& error) {
    log_info("a job goes on without its limit: {}", error.what());
    return 0;
  }
}

bool save_limit(const Members& members, Store& store, JobKind kind, uint64_t bytes_per_second) {
  if (!store.meta().writable()) return false;
  const std::string key = limit_key(kind);
  const uint64_t goal = goals_of(members, store, kind).front();
  try {
    Txn txn(store.meta());
    if (bytes_per_second > 0) {
      txn.put(key, Encoder().varint(bytes_per_second).varint(goal).take());
    } else if (txn.get(key)) {
      txn.erase(key);
    } else {
      return false;
    }
    return true;
  } catch (const Error& error) {
    log_info("cannot record the limit of a job: {}", error.what());
    return false;
  }
}

}  // namespace mendfs
