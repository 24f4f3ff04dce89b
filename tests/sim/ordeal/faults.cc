// The faults of an ordeal.

#include <cerrno>

#include "tests/sim/ordeal/ordeal.h"

namespace mendfs {
namespace {

constexpr const char* kReplica = "meta";
constexpr const char* kCheckpoint = "checkpoint";

}  // namespace

void Ordeal::strike(bool harmless, const std::function<void()>& fault) {
  fault();
  if (faults_++ > 0 || hardship_ || !harmless) saved_ = {};
  saved_changes_ = 0;
  check_no_worse("the fault");
}

std::vector<std::string> Ordeal::disks_with(const std::string& part) const {
  std::vector<std::string> disks = paths_;
  std::erase_if(disks, [&](const std::string& path) {
    return unplugged_.contains(path) || io_->files(path, part).empty();
  });
  return disks;
}

void Ordeal::lose_disks(int count) {
  const std::vector<std::string> all = disks_with("label");
  std::vector<std::string> likely = dice_.one_in(2) ? all : disks_with("meta/");
  std::set<std::string> chosen;
  while (std::ssize(chosen) < std::min<ptrdiff_t>(count, std::ssize(all) - 1)) {
    if (likely.empty()) likely = all;
    std::erase(likely, *chosen.insert(dice_.pick(likely)).first);
  }
  lose_disks({chosen.begin(), chosen.end()});
}

void Ordeal::lose_disks(const std::vector<std::string>& disks) {
  // The witness may be among them.
  if (rolled_back_) witnessed_ = false;
  // Stripes that were sealed since the last commit are struck before any names them.
  if (pool_ && pool_->meta().dirty_bytes() > 0 && (faults_ > 0 || std::ssize(disks) > tolerates_)) {
    struck_unsaved_ = true;
  }
  strike(std::ssize(disks) <= tolerates_ && closed_, [&] {
    for (const std::string& path : disks) {
      trace("unplug " + path);
      io_->unplug(path);
      unplugged_.insert(path);
    }
  });
}

void Ordeal::return_disks() {
  if (unplugged_.empty()) return;
  strike(false, [&] {
    for (const std::string& path : std::exchange(unplugged_, {})) {
      trace(path + " returns");
      io_->plug(path);
    }
  });
}

void Ordeal::delete_replicas() {
  trace("delete every replica");
  strike(closed_, [&] {
    SimIo empty;
    for (const std::string& path : disks_with("meta/")) {
      empty.add_disk(path);
      io_->restore(empty, path, kReplica);
    }
  });
}

void Ordeal::rot(const std::string& disk, const std::string& folder, const std::string& part) {
  std::vector<std::string> names = io_->files(disk, part);
  std::erase_if(names, [&](const std::string& name) { return !name.starts_with(folder + "/"); });
  if (names.empty()) return;
  const uint64_t roll = dice_.below(10);
  try {
    // Rot favours large files.
    const auto size = [&](const std::string& one) { return io_->contents(disk, one).size(); };
    const std::string name =
        dice_.one_in(2) ? dice_.pick(names) : std::ranges::max(names, {}, size);
    const std::string bytes = io_->contents(disk, name);
    // A log is made long in advance.
    const uint64_t offset = dice_.below(std::max<size_t>(bytes.find_last_not_of('\0') + 1, 1));
    if (roll == 0) {
      trace(fmt::format("delete {}/{}", disk, name));
      io_->remove_file(disk, name);
    } else if (roll == 1) {
      trace(fmt::format("cut {}/{} to {} bytes", disk, name, offset));
      io_->set_contents(disk, name, bytes.substr(0, offset));
    } else {
      trace(fmt::format("flip a bit of {}/{} at {} of {}", disk, name, offset, bytes.size()));
      io_->flip_bit(disk, name, offset, static_cast<int>(dice_.below(8)));
    }
  } catch (const Error& error) {
    if (error.code() != ENOENT) throw;  // A thread has removed it meanwhile.
  }
}

void Ordeal::rot_replicas(const std::string& part) {
  // Without its mark, which is not synced, a log that has lost its end looks like one that was
  // torn.
  if (part.empty() || part == ".log") rolled_back_ = true;
  strike(closed_, [&] {
    for (const std::string& path : disks_with("meta/")) {
      for (uint64_t count = dice_.spread(3); count > 0; --count) rot(path, kReplica, part);
    }
  });
}

void Ordeal::rot_checkpoints(bool alike) {
  witnessed_ = false;
  const Dice same(dice_.below(UINT64_MAX));
  strike(true, [&] {
    for (const std::string& path : disks_with("checkpoint/")) {
      if (alike) dice_ = same;
      rot(path, kCheckpoint, "");
    }
  });
}

void Ordeal::note_struck_shards() {
  shards_struck_ = true;
  struck_unsaved_ = pool_ != nullptr;
}

void Ordeal::rot_shards() {
  note_struck_shards();
  strike(false, [&] {
    for (const std::string& path : disks_with("shards/")) {
      for (uint64_t count = dice_.spread(8); count > 0; --count) rot(path, kShardDirectory, "");
    }
  });
}

void Ordeal::swap_in_copy(std::vector<std::string> disks, const std::string& folder) {
  if (!copy_) return;
  std::erase_if(disks, [&](const std::string& path) {
    try {
      return copy_->files(path, "label").empty();
    } catch (const Error&) {
      return true;  // The disk is newer than the copy.
    }
  });
  if (disks.empty()) return;
  const bool harmless =
      faults_ == 0 && !hardship_ && closed_ && (!folder.empty() || std::ssize(disks) <= tolerates_);
  swap_ = {io_->snapshot(), disks, folder, saved_, harmless, faults_ + 1, writers_};
  if (pool_) swap_->before = {};
  const bool tolerated = faults_ == 0 && std::ssize(disks) <= tolerates_;
  if (folder.empty() && !tolerated) note_struck_shards();
  if (!tolerated) rolled_back_ = true;
  if (folder.empty() && (faults_ > 0 || disks.size() >= disks_with("checkpoint/").size())) {
    witnessed_ = false;
  }
  strike(harmless, [&] {
    for (const std::string& path : disks) {
      trace(fmt::format("put back a copy of {}/{}", path, folder));
      io_->restore(*copy_, path, folder);
    }
  });
}

// Once the pool has gone on from the copies, the originals are the ones that are out of date.
void Ordeal::undo_swap() {
  if (!swap_) return;
  unmount();
  const Swap swap = *std::exchange(swap_, std::nullopt);
  const bool untouched = swap.writers == writers_;
  const bool alone = swap.faults == faults_;
  if (!untouched) {
    rolled_back_ = true;
    witnessed_ = false;
  }
  strike(false, [&] {
    trace("undo the swap");
    for (const std::string& path : swap.disks) io_->restore(*swap.originals, path, swap.folder);
  });
  if (!alone || !(untouched || (swap.harmless && std::ssize(swap.disks) <= tolerates_))) return;
  try {
    chronicle_.check_no_worse(swap.before, saved_, {.changes = !untouched});
  } catch (const Violation& violation) {
    throw Violation(fmt::format("with the swap undone: {}", violation.what()));
  }
}

void Ordeal::fill_pool() {
  if (!writing()) return;
  constexpr uint64_t kRoom = 1300 * kKiB;  // A little more than the reserve.
  constexpr int kMostFiles = 400;
  hardship_ = true;
  for (const std::string& path : paths_) io_->leave_free(path, kRoom);
  pool_->members().measure_space();
  tick(1);
  if (!writing()) return;
  const bool fits = step("fill the pool", [&] {
    for (int i = 0; i < kMostFiles; ++i) user_.create(pool_->tree(), 48 * kKiB);
  });
  insist(!fits, "the pool takes more than its disks can hold");
  sync();
}

void Ordeal::crowd_disks() {
  hardship_ = true;
  const bool all = dice_.one_in(2);
  for (const std::string& path : paths_) {
    if (!all && dice_.one_in(2)) continue;
    const uint64_t left = dice_.one_in(2) ? 0 : dice_.spread(256 * kKiB);
    trace(fmt::format("others fill {} but for {} bytes", path, left));
    io_->leave_free(path, left);
  }
}

void Ordeal::run_short() {
  hardship_ = true;
  const bool memory = dice_.one_in(2);
  SimRule rule{.ops = memory ? kSimAny : kSimLookup | kSimName,
               .name = dice_.pick(std::array{"", "", kReplica, kCheckpoint, kShardDirectory}),
               .fault = memory ? SimFault::no_memory : SimFault::no_descriptors,
               .skip = dice_.spread(300) - 1};
  if (!dice_.one_in(4)) rule.times = dice_.spread(40);
  trace(fmt::format("{} run short for '{}': {} times after {}", memory ? "memory" : "descriptors",
                    rule.name, rule.times, rule.skip));
  io_->add_rule(rule);
}

void Ordeal::end_hardship() {
  trace("space, descriptors and memory are back");
  io_->clear_rules();
  if (!io_->powered()) crash();
  io_->power_on();
  for (const std::string& path : paths_) io_->leave_free(path, UINT64_MAX);
  // What failed meanwhile may have left damage to repair.
  if (std::exchange(hardship_, false)) ++faults_;
}

}  // namespace mendfs
