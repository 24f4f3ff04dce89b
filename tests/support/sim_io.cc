#include "tests/support/sim_io.h"

#include <cerrno>

#include "base/error.h"
#include "tests/support/sim_world.h"

namespace mendfs {
namespace {

using Lock = std::lock_guard<std::mutex>;

// Also finds a disk that is unplugged.
SimDisk& disk_at(SimIo::World& world, const std::string& path) {
  for (const auto* disks : {&world.disks, &world.unplugged}) {
    if (const auto found = disks->find(path); found != disks->end()) return *found->second;
  }
  fail(ENOENT, "no simulated disk at {}", path);
}

SimNode::Ptr node_at(const SimDisk& disk, const std::string& name) {
  SimNode::Ptr node = sim_find(disk.root, name);
  if (!node) fail(ENOENT, "no simulated file {}/{}", disk.path, name);
  return node;
}

SimDisk& new_disk(SimIo::World& world, const std::string& path, uint64_t capacity) {
  return *(world.disks[path] = std::make_shared<SimDisk>(SimDisk{path, ++world.devices, capacity}));
}

void stop(SimIo::World& world, SimDisk& disk, SimLoss loss) {
  ++disk.life;
  disk.locks.clear();
  disk.root->lose_unsynced(loss, world.random);
  disk.used = disk.root->used_bytes();
  world.changed.notify_all();
}

void mark_removed(SimNode& node) {
  node.removed = true;
  for (const auto& [name, child] : node.entries()) mark_removed(*child);
}

void force_remove(SimDisk& disk, const std::string& name) {
  const SimNode::Ptr node = node_at(disk, name);
  disk.used -= node->used_bytes();
  mark_removed(*node);
  const auto [parent, leaf] = sim_split(name);
  node_at(disk, parent)->force_link(leaf, nullptr);
}

void collect_files(const SimNode& directory, const std::string& prefix,
                   std::vector<std::string>& names) {
  for (const auto& [name, node] : directory.entries()) {
    if (node->is_directory()) {
      collect_files(*node, prefix + name + "/", names);
    } else {
      names.push_back(prefix + name);
    }
  }
}

void add(SimCounters& sum, const SimCounters& more) {
  sum.reads += more.reads;
  sum.bytes_read += more.bytes_read;
  sum.bytes_written += more.bytes_written;
  sum.syncs += more.syncs;
  sum.changes += more.changes;
  sum.faults += more.faults;
}

std::string sim_canonical(const std::string& path) {
  std::string result;
  for (size_t start = 0; start < path.size();) {
    const size_t end = std::min(path.find('/', start), path.size());
    const std::string part = path.substr(start, end - start);
    if (part == "..") {
      result.resize(result.empty() ? 0 : result.rfind('/'));
    } else if (!part.empty() && part != ".") {
      result += "/" + part;
    }
    start = end + 1;
  }
  return result.empty() ? "/" : result;
}

class SimView : public Io {
 public:
  SimView(std::shared_ptr<SimIo::World> world, Host host, int mount)
      : world_(std::move(world)), host_(std::move(host)), mount_(mount) {}

  std::string canonical(const std::string& path) override { return sim_canonical(path); }
  std::shared_ptr<Directory> open_directory(const std::string& path) override {
    return sim_open(world_, canonical(path), mount_);
  }
  Host host() override { return host_; }
  bool has_ended(uint32_t /*pid*/) override { return false; }

 private:
  std::shared_ptr<SimIo::World> world_;
  Host host_;
  int mount_;
};

}  // namespace

SimIo::SimIo(uint64_t seed) : world_(std::make_shared<World>()) { world_->random.seed(seed); }

SimIo::~SimIo() { clear_rules(); }

std::string SimIo::canonical(const std::string& path) { return sim_canonical(path); }

std::shared_ptr<Io> SimIo::seen_from(Host host, int mount) {
  return std::make_shared<SimView>(world_, std::move(host), mount);
}

std::shared_ptr<Directory> SimIo::open_directory(const std::string& path) {
  return sim_open(world_, canonical(path));
}

void SimIo::add_disk(const std::string& path, uint64_t capacity) {
  const Lock lock(world_->mutex);
  new_disk(*world_, path, capacity);
}

std::vector<std::string> SimIo::add_disks(int count, uint64_t capacity) {
  const Lock lock(world_->mutex);
  std::vector<std::string> paths(count);
  for (std::string& path : paths) {
    path = fmt::format("/disk{}", world_->numbered_disks++);
    new_disk(*world_, path, capacity);
  }
  return paths;
}

void SimIo::set_capacity(const std::string& disk, uint64_t capacity) {
  const Lock lock(world_->mutex);
  disk_at(*world_, disk).capacity = capacity;
}

void SimIo::set_read_only(const std::string& disk, bool read_only) {
  const Lock lock(world_->mutex);
  disk_at(*world_, disk).read_only = read_only;
}

void SimIo::unplug(const std::string& disk, SimLoss loss) {
  const Lock lock(world_->mutex);
  stop(*world_, *world_->disks.at(disk), loss);
  world_->unplugged[disk] = world_->disks.extract(disk).mapped();
}

void SimIo::plug(const std::string& disk) {
  const Lock lock(world_->mutex);
  world_->disks[disk] = world_->unplugged.at(disk);
  world_->unplugged.erase(disk);
}

void SimIo::wipe(const std::string& disk) {
  const Lock lock(world_->mutex);
  SimDisk& wiped = disk_at(*world_, disk);
  wiped.root->sync();
  const SimNode::Entries entries = wiped.root->entries();
  for (const auto& [name, node] : entries) force_remove(wiped, name);
}

void SimIo::move_disk(const std::string& from, const std::string& to) {
  const Lock lock(world_->mutex);
  world_->disks.at(from)->path = to;
  world_->disks[to] = world_->disks.extract(from).mapped();
}

void SimIo::copy_disk(const std::string& from, const std::string& to) {
  const Lock lock(world_->mutex);
  const SimDisk original = disk_at(*world_, from);
  SimDisk& copy = new_disk(*world_, to, original.capacity);
  copy.root = original.root->durable_copy();
  copy.used = original.used;
}

void SimIo::leave_free(const std::string& disk, uint64_t bytes) {
  const Lock lock(world_->mutex);
  SimDisk& target = disk_at(*world_, disk);
  const uint64_t free = target.capacity - std::min(target.used, target.capacity);
  target.foreign = free - std::min(bytes, free);
}

std::shared_ptr<SimIo> SimIo::snapshot(bool synced_only) const {
  auto copy = std::make_shared<SimIo>();
  const Lock lock(world_->mutex);
  copy->world_->numbered_disks = world_->numbered_disks;
  for (const auto& [path, original] : world_->disks) {
    SimDisk& disk = new_disk(*copy->world_, path, original->capacity);
    disk.root = synced_only ? original->root->synced_copy() : original->root->durable_copy();
    disk.used = disk.root->used_bytes();
  }
  return copy;
}

void SimIo::restore(const SimIo& snapshot, const std::string& disk, const std::string& name) {
  const std::scoped_lock lock(world_->mutex, snapshot.world_->mutex);
  SimDisk& target = disk_at(*world_, disk);
  if (name.empty()) target.root->sync();
  for (const auto& [leaf, node] : SimNode::Entries(target.root->entries())) {
    if (name.empty() || leaf == name) force_remove(target, leaf);
  }
  for (const auto& [leaf, node] : disk_at(*snapshot.world_, disk).root->entries()) {
    if (name.empty() || leaf == name) target.root->force_link(leaf, node->durable_copy());
  }
  target.used = target.root->used_bytes();
}

void SimIo::add_rule(SimRule rule) {
  const Lock lock(world_->mutex);
  world_->rules.push_back(std::move(rule));
}

void SimIo::clear_rules() {
  const Lock lock(world_->mutex);
  world_->rules.clear();
  ++world_->rules_cleared;
  world_->changed.notify_all();
}

void SimIo::cut_power(SimLoss loss) {
  const Lock lock(world_->mutex);
  world_->powered = false;
  for (const auto& [path, disk] : world_->disks) stop(*world_, *disk, loss);
}

void SimIo::power_on() {
  const Lock lock(world_->mutex);
  world_->powered = true;
  world_->action = nullptr;
}

bool SimIo::powered() const {
  const Lock lock(world_->mutex);
  return world_->powered;
}

void SimIo::after_changes(uint64_t count, std::function<void()> action) {
  const Lock lock(world_->mutex);
  world_->changes_until_action = count;
  world_->action = std::move(action);
}

void SimIo::cut_power_after(uint64_t count, SimLoss loss) {
  after_changes(count, [this, loss] { cut_power(loss); });
}

std::vector<std::string> SimIo::files(const std::string& disk, const std::string& part) const {
  const Lock lock(world_->mutex);
  std::vector<std::string> names;
  collect_files(*disk_at(*world_, disk).root, "", names);
  std::erase_if(names, [&](const auto& name) { return name.find(part) == std::string::npos; });
  return names;
}

std::string SimIo::contents(const std::string& disk, const std::string& name) const {
  const Lock lock(world_->mutex);
  return node_at(disk_at(*world_, disk), name)->bytes();
}

void SimIo::set_contents(const std::string& disk, const std::string& name,
                         const std::string& bytes) {
  const Lock lock(world_->mutex);
  SimDisk& target = disk_at(*world_, disk);
  if (!sim_find(target.root, name)) {
    const auto [parent, leaf] = sim_split(name);
    node_at(target, parent)->force_link(leaf, std::make_shared<SimNode>(false));
  }
  node_at(target, name)->force_bytes(bytes);
  target.used = target.root->used_bytes();
}

void SimIo::flip_bit(const std::string& disk, const std::string& name, uint64_t offset, int bit) {
  const Lock lock(world_->mutex);
  node_at(disk_at(*world_, disk), name)->flip_bit(offset, bit);
}

void SimIo::remove_file(const std::string& disk, const std::string& name) {
  const Lock lock(world_->mutex);
  force_remove(disk_at(*world_, disk), name);
}

uint64_t SimIo::used_bytes(const std::string& disk) const {
  const Lock lock(world_->mutex);
  return disk_at(*world_, disk).used;
}

SimCounters SimIo::counters(const std::string& disk, const std::string& part) const {
  const Lock lock(world_->mutex);
  SimCounters sum;
  for (const auto* disks : {&world_->disks, &world_->unplugged}) {
    for (const auto& [path, one] : *disks) {
      if (!disk.empty() && path != disk) continue;
      for (const auto& [name, counted] : one->counters) {
        if (name.find(part) != std::string::npos) add(sum, counted);
      }
    }
  }
  return sum;
}

void SimIo::reset_counters() {
  const Lock lock(world_->mutex);
  for (const auto* disks : {&world_->disks, &world_->unplugged}) {
    for (const auto& [path, disk] : *disks) disk->counters.clear();
  }
}

}  // namespace mendfs
