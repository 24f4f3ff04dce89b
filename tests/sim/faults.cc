#include <array>

#include "tests/sim/simulation.h"

namespace mendfs {

int Simulation::spare_tolerance() const { return tolerates_ - static_cast<int>(suspects_.size()); }

std::string Simulation::pick_suspect() {
  std::string path = dice_.pick(members_);
  if (spare_tolerance() <= 0) path = dice_.pick(suspects_).first;
  return suspects_[path].unplugged ? "" : path;
}

void Simulation::unplug_disk() {
  const std::string path = pick_suspect();
  if (!path.empty()) unplug(path);
}

void Simulation::unplug_disk_after(uint64_t changes) {
  const std::string path = pick_suspect();
  if (path.empty()) return;
  trace(fmt::format("{} will go after {} changes", path, changes));
  io_->after_changes(changes, [this, path] {
    if (suspects_.contains(path)) unplug(path);
  });
}

void Simulation::break_calls() {
  struct Kind {
    const char* name;
    unsigned ops;
    SimFault fault;
  };
  static constexpr std::array<Kind, 10> kKinds{{
      {"any call fails", kSimAny, SimFault::error},
      {"reads fail", kSimRead, SimFault::error},
      {"writes fail", kSimWrite, SimFault::error},
      {"syncs fail", kSimSyncFile | kSimSyncDirectory, SimFault::error},
      {"renames and the like fail", kSimName, SimFault::error},
      {"there is no space", kSimWrite | kSimName, SimFault::no_space},
      {"writes are torn", kSimWrite, SimFault::torn},
      {"writes are misplaced", kSimWrite, SimFault::misplaced},
      {"writes are lost", kSimWrite, SimFault::ignored},
      {"syncs do nothing", kSimSyncFile | kSimSyncDirectory, SimFault::ignored},
  }};
  const std::string path = pick_suspect();
  if (path.empty()) return;
  const Kind kind = dice_.pick(kKinds);
  SimRule rule{path, kind.ops, dice_.one_in(3) ? kShardDirectory : "", kind.fault};
  rule.skip = dice_.spread(30) - 1;
  if (!dice_.one_in(4)) rule.times = dice_.spread(20);
  trace(fmt::format("on {}/{}, {}: {} times after {}", path, rule.name, kind.name, rule.times,
                    rule.skip));
  if (kind.fault == SimFault::ignored && kind.ops != kSimWrite) suspects_[path].lies = true;
  io_->add_rule(rule);
}

void Simulation::damage_files() {
  const std::string path = pick_suspect();
  if (path.empty()) return;
  if (dice_.one_in(10)) {
    trace("wipe " + path);
    return io_->wipe(path);
  }
  for (uint64_t count = dice_.spread(16); count > 0; --count) {
    const std::vector<std::string> names = io_->files(path);
    if (names.empty()) return;
    const std::string name = dice_.pick(names);
    const std::string bytes = io_->contents(path, name);
    const uint64_t offset = dice_.below(bytes.size() + 1);
    const uint64_t roll = dice_.below(6);
    if (roll == 0) {
      trace(fmt::format("delete {}/{}", path, name));
      io_->remove_file(path, name);
    } else if (roll == 1) {
      trace(fmt::format("cut {}/{} to {} bytes", path, name, offset));
      io_->set_contents(path, name, bytes.substr(0, offset));
    } else {
      trace(fmt::format("flip a bit of {}/{} at {}", path, name, offset));
      io_->flip_bit(path, name, offset, static_cast<int>(dice_.below(8)));
    }
  }
}

void Simulation::check_untouched(const std::string& path) const {
  const std::optional<uint64_t> changes = suspects_.at(path).shadowed;
  insist(!changes || changes == io_->counters(path).changes,
         "the empty directory {} was written to", path);
}

void Simulation::plug(const std::string& path) {
  Suspect& suspect = suspects_.at(path);
  if (!suspect.unplugged) return;
  check_untouched(path);
  trace(path + " returns");
  io_->plug(path);
  suspect.unplugged = false;
  suspect.shadowed.reset();
}

void Simulation::return_disk() {
  if (!suspects_.empty()) plug(dice_.pick(suspects_).first);
}

void Simulation::end_faults() {
  io_->clear_rules();
  io_->power_on();
  for (const auto& [path, suspect] : suspects_) {
    // No check can see what a disk holds only in its cache, so one that lied must lose that first.
    if (suspect.lies) unplug(path);
    check_untouched(path);
    if (!dice_.one_in(3)) plug(path);
  }
}

}  // namespace mendfs
