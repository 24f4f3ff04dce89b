// What happens only in a life with SSD members. Their faults here come on top of the tolerance.

#include <algorithm>

#include "tests/sim/simulation.h"

namespace mendfs {

std::vector<std::string> Simulation::active_ssds() const {
  std::vector<std::string> ssds;
  for (const MemberStatus& status : pool_->members().list()) {
    if (status.member.ssd && status.member.role == Role::active) ssds.push_back(status.member.path);
  }
  return ssds;
}

void Simulation::add_ssd() {
  const std::string path = new_disk();
  adopt({{"verb", "add"}, {"disk", path}, {"ssd", true}}, path);
}

void Simulation::remove_ssd(bool wait) {
  const std::string path = dice_.pick(active_ssds());
  std::erase(members_, path);
  ask({{"verb", "remove"}, {"disk", path}, {"wait", wait}});
}

void Simulation::random_ssd_step() {
  const std::vector<std::string> ssds = active_ssds();
  const uint64_t roll = dice_.below(5);
  if (roll == 0 || ssds.empty()) return add_ssd();
  if (roll == 1) return remove_ssd(dice_.one_in(2));
  if (!suspects_.empty() || job_begun_) return heal();
  io_->power_on();  // A cut before the hard disks have taken over would lose commits.
  roll == 2 ? fill_ssds(ssds) : lose_ssds(ssds);
}

void Simulation::fill_ssds(const std::vector<std::string>& ssds) {
  trace("others fill every SSD");
  for (const std::string& path : ssds) io_->leave_free(path, 0);
  fill(1);
  operate(8);
  sync();
  settle();
  test_status();
  trace("the SSDs have room again");
  for (const std::string& path : ssds) io_->leave_free(path, UINT64_MAX);
  ask({{"verb", "rebuild"}});
}

void Simulation::lose_ssds(const std::vector<std::string>& ssds) {
  const bool mounted = !dice_.one_in(3);
  if (!mounted) {
    pool_->close();
    workload_.note_durable();
    pool_.reset();
  }
  trace(fmt::format("every SSD goes, {}", mounted ? "while mounted" : "after an unmount"));
  const auto leave_out = [&] {
    std::erase_if(members_, [&](const auto& path) { return std::ranges::count(ssds, path) > 0; });
  };
  for (const std::string& path : ssds) io_->unplug(path);
  leave_out();
  if (!mounted) mount();
  operate(4);
  sync();
  settle();
  io_->cut_power();
  pool_.reset();
  io_->power_on();
  leave_out();
  check_read_only(tolerates_);
  const bool back = dice_.one_in(2);
  for (const std::string& path : ssds) {
    if (back) io_->plug(path);
  }
  mount();
  for (const std::string& path : ssds) {
    if (!back) ask({{"verb", "remove"}, {"disk", path}});
  }
  settle();
}

}  // namespace mendfs
