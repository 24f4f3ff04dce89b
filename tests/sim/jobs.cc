#include <algorithm>
#include <array>
#include <cerrno>
#include <nlohmann/json.hpp>

#include "fs/jobs/queries.h"
#include "tests/sim/simulation.h"

namespace mendfs {
namespace {

constexpr int kFsckRepaired = 1;

bool succeeded(const Json& result) { return result.at("exit_status") == 0; }

}  // namespace

Json Simulation::send(const Json& request) {
  trace(request.dump());
  Json result = serve(*pool_, request);
  if (!io_->powered()) fail(EIO, "the power is off");
  trace(fmt::format("  exit {}: {}", result.at("exit_status").dump(),
                    result.value("error", result.value("message", ""))));
  note_members();
  return result;
}

Json Simulation::ask(const Json& request) {
  const bool may_fail = !suspects_.empty() || job_begun_;
  job_begun_ = true;
  Json result = send(request);
  insist(may_fail || succeeded(result), "{} gave {}", request.dump(), result.dump());
  insist(result.value("lost_files", Json::array()).empty(), "files were lost: {}", result.dump());
  return result;
}

void Simulation::note_members() {
  members_.clear();
  for (const MemberStatus& status : pool_->members().list()) {
    if (status.member.role != Role::leaving) members_.push_back(status.member.path);
  }
}

std::vector<std::string> Simulation::active_disks() const {
  std::vector<std::string> paths;
  for (const MemberStatus& status : pool_->members().list()) {
    if (status.online && status.member.is_for_shards()) paths.push_back(status.member.path);
  }
  return paths;
}

void Simulation::check_clean() {
  const Json result = send({{"verb", "fsck"}});
  insist(succeeded(result), "fsck is not clean: {}", result.dump());
}

void Simulation::test_status() {
  sync();
  const int can_lose = send({{"verb", "status"}}).at("can_lose");
  // Status cannot know of a fault that has not shown itself yet.
  int unnoticed = 0;
  for (const MemberStatus& status : pool_->members().list()) {
    if (status.online && suspects_.contains(status.member.path)) ++unnoticed;
  }
  insist(can_lose >= spare_tolerance(), "status allows only {} more losses", can_lose);
  io_->cut_power();
  pool_.reset();
  io_->power_on();
  const auto sound = std::ssize(members_) - std::ssize(suspects_);
  check_read_only(std::min(can_lose - unnoticed, static_cast<int>(sound) - 1));
  mount();
}

std::string Simulation::new_disk() { return io_->add_disks(1, kDiskBytes * dice_.spread(4))[0]; }

void Simulation::adopt(const Json& request, const std::string& path) {
  if (suspects_.empty() && !job_begun_) adoption_ = request.dump();
  adopted_path_ = path;
  ask(request);
  adoption_.clear();
}

void Simulation::finish_adoption() {
  if (adoption_.empty()) return;
  if (suspects_.empty() && std::ranges::count(members_, adopted_path_) == 0) {
    const Json result = send(Json::parse(adoption_));
    insist(succeeded(result), "repeating {} gave {}", adoption_, result.dump());
  }
  adoption_.clear();
}

void Simulation::add_disk(bool spare, bool wait) {
  const std::string path = new_disk();
  adopt({{"verb", "add"}, {"disk", path}, {"spare", spare}, {"wait", wait}}, path);
}

void Simulation::remove_disk(bool onto_new_disk, bool wait) {
  const std::vector<std::string> active = active_disks();
  const std::string path = dice_.pick(active);
  Json request = {{"verb", "remove"}, {"disk", path}, {"wait", wait}};
  std::erase(members_, path);
  removed_path_ = path;
  if (onto_new_disk || std::ssize(active) <= widest_) {
    const std::string onto = new_disk();
    request["onto"] = onto;
    adopt(request, onto);
  } else {
    ask(request);
  }
}

void Simulation::convert(const Shape& shape, bool wait) {
  if (std::ssize(active_disks()) < shape.width || std::ssize(suspects_) > shape.tolerates) return;
  tolerates_ = std::min(tolerates_, shape.tolerates);
  widest_ = std::max(widest_, shape.width);
  if (2 * shape.tolerates >= shape.width) {
    may_lose_quorum_ = true;
    pool_->members().allow_degraded();
  }
  if (setup_.compression) {
    const char* method = dice_.pick(std::array{"off", "lz4", "zstd:1", "zstd:2"});
    const Json result = send({{"verb", "set"}, {"settings", {{"compress", method}}}});
    insist(!suspects_.empty() || succeeded(result), "set gave {}", result.dump());
  }
  ask({{"verb", "convert"}, {"code", shape.spec}, {"wait", wait}});
}

void Simulation::rebuild(bool onto_new_disks, bool wait) {
  Json request = {{"verb", "rebuild"}, {"wait", wait}};
  for (const MemberStatus& status : pool_->members().list()) {
    const std::string& path = status.member.path;
    if (status.online || !onto_new_disks || status.member.successor != DiskId{}) continue;
    const auto suspect = suspects_.find(path);
    if (suspect != suspects_.end() && suspect->second.unplugged) {
      request["onto"].push_back(new_disk());
    }
  }
  ask(request);
}

// A disk that is still offline is gone for good, or has lost its label.
void Simulation::replace_missing_disks() {
  Json request = {{"verb", "rebuild"}};
  for (const MemberStatus& status : pool_->members().list()) {
    if (status.online) continue;
    const std::string& path = status.member.path;
    insist(suspects_.contains(path), "{} is sound, but offline: {}", path, status.problem);
    if (status.member.role == Role::spare) {
      send({{"verb", "remove"}, {"disk", path}});
    } else if (status.member.successor == DiskId{}) {
      const bool same_path = dice_.one_in(2);
      if (same_path) io_->add_disk(path, kDiskBytes);
      request["onto"].push_back(same_path ? path : new_disk());
    }
  }
  const Json result = send(request);
  insist(succeeded(result), "{} gave {}", request.dump(), result.dump());
}

// A fault may have ended a job. Asking again must finish it.
void Simulation::finish_jobs() {
  const Json status = send({{"verb", "status"}});
  std::vector<Json> requests;
  for (const Json& disk : status.at("disks")) {
    if (disk.at("role") != "leaving") continue;
    requests.push_back({{"verb", "remove"}, {"disk", disk.at("path")}});
  }
  if (status.at("stripes").at("other_code") != 0) {
    requests.push_back({{"verb", "convert"}, {"code", status.at("code")}});
  }
  for (const Json& request : requests) {
    // One removal empties every disk that is leaving.
    const Lineup lineup = take_lineup(pool_->members());
    if (request.contains("disk") && member_at(lineup, request["disk"]) == nullptr) continue;
    const Json result = send(request);
    insist(succeeded(result), "{} gave {}", request.dump(), result.dump());
  }
}

void Simulation::heal() {
  trace("heal");
  end_faults();
  // A disk that left and returned between two probes is dropped by one, and found by the next.
  pool_->tick();
  pool_->tick();
  if (!suspects_.empty()) replace_missing_disks();
  settle();
  finish_jobs();
  if (!suspects_.empty()) {
    const Json result = send({{"verb", "fsck"}, {"repair", true}});
    insist(result.at("exit_status") <= kFsckRepaired, "fsck left errors: {}", result.dump());
  }
  check_clean();
  sync();
  const Json status = send({{"verb", "status"}});
  insist(status.at("state") == "healthy" && status.at("can_lose") == status.at("tolerates"),
         "the pool is not whole: {}", status.dump());
  workload_.check(pool_->tree());
  suspects_.clear();
  job_begun_ = false;
  tolerates_ = status.at("tolerates");
  widest_ = status.at("n");
}

}  // namespace mendfs
