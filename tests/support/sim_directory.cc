#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <new>
#include <system_error>
#include <utility>

#include "base/error.h"
#include "tests/support/sim_world.h"

namespace mendfs {
namespace {

struct Handle {
  std::shared_ptr<SimIo::World> world;
  std::shared_ptr<SimDisk> disk;
  uint64_t life = 0;
  SimNode::Ptr node;
};

// One backing call. Holds the world's lock, counts the call, and applies the rules to it.
class Call {
 public:
  Call(const Handle& handle, SimOp op, std::string name)
      : handle_(handle), world_(*handle.world), name_(std::move(name)), lock_(world_.mutex) {
    check_alive();
    if ((op & kSimChange) != 0 && handle.disk->read_only) refuse(EROFS);
    if ((op & kSimChange) != 0) count_change();
    match_rules(op);
    if (fault_ == SimFault::hang) hang();
    if (fault_ == SimFault::error && op == kSimSyncFile) handle.node->fail_sync();
    if (fault_ == SimFault::error) refuse(EIO);
    if (fault_ == SimFault::no_space) refuse(ENOSPC);
    if (fault_ == SimFault::no_descriptors) refuse(EMFILE);
    if (fault_ == SimFault::no_memory) refuse(ENOMEM);
    if (fault_ == SimFault::bad_alloc) throw std::bad_alloc();
  }

  [[nodiscard]] bool suffers(SimFault fault) const { return fault_ == fault; }
  [[nodiscard]] SimCounters& counters() const { return handle_.disk->counters[name_]; }
  [[noreturn]] void refuse(int code) const {
    fail(code, "{}/{}: {}", handle_.disk->path, name_, std::generic_category().message(code));
  }

  // Accounts for a file's new size.
  void charge(const SimNode& file, uint64_t size) const {
    if (file.removed) return;
    SimDisk& disk = *handle_.disk;
    const uint64_t used = disk.used - file.used_bytes() + round_up(size, kBlockBytes);
    if (used > disk.used && used + disk.foreign > disk.capacity) refuse(ENOSPC);
    disk.used = used;
  }

  [[nodiscard]] SimNode::Ptr directory(const std::string& name) const {
    SimNode::Ptr node = sim_find(handle_.node, name);
    if (!node || node->removed) refuse(ENOENT);
    if (!node->is_directory()) refuse(ENOTDIR);
    return node;
  }

 private:
  [[nodiscard]] bool alive() const { return handle_.life == handle_.disk->life; }
  void check_alive() const {
    if (!alive()) refuse(EIO);
  }

  void count_change() {
    if (world_.action && world_.changes_until_action-- == 0) {
      const auto action = std::exchange(world_.action, nullptr);
      lock_.unlock();
      action();
      lock_.lock();
      check_alive();
    }
    ++counters().changes;
  }

  void match_rules(SimOp op) {
    for (SimRule& rule : world_.rules) {
      if (rule.times == 0 || (rule.ops & op) == 0) continue;
      if (!rule.disk.empty() && rule.disk != handle_.disk->path) continue;
      if (name_.find(rule.name) == std::string::npos) continue;
      if (rule.skip > 0) {
        --rule.skip;
        continue;
      }
      --rule.times;
      ++counters().faults;
      fault_ = rule.fault;
      return;
    }
  }

  void hang() {
    const uint64_t cleared = world_.rules_cleared;
    world_.changed.wait(lock_, [&] { return world_.rules_cleared != cleared || !alive(); });
    check_alive();
  }

  const Handle& handle_;
  SimIo::World& world_;
  std::string name_;
  std::unique_lock<std::mutex> lock_;
  std::optional<SimFault> fault_;
};

class SimFile : public File {
 public:
  SimFile(Handle handle, std::string name, OpenMode mode, Caching caching)
      : handle_(std::move(handle)), name_(std::move(name)), mode_(mode), caching_(caching) {}

  size_t read(uint64_t offset, MutableBytes into) override {
    const Call call(handle_, kSimRead, name_);
    check_alignment(offset, into);
    const std::string& bytes = handle_.node->bytes();
    const size_t size = offset < bytes.size() ? std::min(into.size(), bytes.size() - offset) : 0;
    if (size > 0) std::memcpy(into.data(), bytes.data() + offset, size);
    ++call.counters().reads;
    call.counters().bytes_read += size;
    return size;
  }

  void write(uint64_t offset, std::span<const Bytes> parts) override {
    std::string data;
    for (const Bytes part : parts) {
      check_alignment(offset, part);
      data += as_text(part);
    }
    const Call call(handle_, kSimWrite, name_);
    if (mode_ == OpenMode::read) call.refuse(EBADF);
    if (data.empty() || call.suffers(SimFault::ignored)) return;
    SimNode& file = *handle_.node;
    const uint64_t size = std::max<uint64_t>(file.bytes().size(), offset + data.size());
    call.charge(file, size);
    call.counters().bytes_written += data.size();
    if (call.suffers(SimFault::torn)) tear(data, handle_.world->random);
    if (call.suffers(SimFault::misplaced)) {
      file.resize(size);
      offset = round_down(handle_.world->random() % size, kBlockBytes);
      data.resize(std::min<uint64_t>(data.size(), size - offset));
    }
    file.write(offset, std::move(data));
  }

  void truncate(uint64_t size) override {
    const Call call(handle_, kSimWrite, name_);
    if (mode_ == OpenMode::read) call.refuse(EBADF);
    call.charge(*handle_.node, size);
    handle_.node->resize(size);
  }

  uint64_t size() override {
    const Call call(handle_, kSimLookup, name_);
    return handle_.node->bytes().size();
  }

  void sync() override {
    const Call call(handle_, kSimSyncFile, name_);
    ++call.counters().syncs;
    if (!call.suffers(SimFault::ignored)) handle_.node->sync();
  }

 private:
  void check_alignment(uint64_t offset, Bytes bytes) const {
    const uint64_t bits = offset | bytes.size() | reinterpret_cast<uintptr_t>(bytes.data());
    require(caching_ == Caching::buffered || bits % kBlockBytes == 0);
  }

  Handle handle_;
  std::string name_;
  OpenMode mode_;
  Caching caching_;
};

class SimDirectory : public Directory {
 public:
  SimDirectory(Handle handle, int mount) : handle_(std::move(handle)), mount_(mount) {}
  ~SimDirectory() override {
    const std::lock_guard lock(handle_.world->mutex);
    if (handle_.life == handle_.disk->life)
      handle_.disk->locks[{handle_.node.get(), mount_}] -= held_;
  }

  std::unique_ptr<File> open(const std::string& name, OpenMode mode, Caching caching) override {
    const Call call(handle_, mode == OpenMode::create ? kSimName : kSimLookup, name);
    const auto [parent_name, leaf] = sim_split(name);
    const SimNode::Ptr parent = call.directory(parent_name);
    Handle file = handle_;
    file.node = parent->find(leaf);
    if (!file.node) {
      if (mode != OpenMode::create) call.refuse(ENOENT);
      file.node = std::make_shared<SimNode>(false);
      parent->relink({{leaf, file.node}});
    } else if (file.node->is_directory()) {
      call.refuse(EISDIR);
    } else if (mode == OpenMode::create) {
      call.charge(*file.node, 0);
      file.node->resize(0);
    }
    return std::make_unique<SimFile>(std::move(file), name, mode, caching);
  }

  void rename(const std::string& from, const std::string& to) override {
    const Call call(handle_, kSimName, to);
    const auto [from_parent, from_leaf] = sim_split(from);
    const auto [to_parent, to_leaf] = sim_split(to);
    const SimNode::Ptr source = call.directory(from_parent);
    const SimNode::Ptr target = call.directory(to_parent);
    const SimNode::Ptr node = source->find(from_leaf);
    if (!node) call.refuse(ENOENT);
    const SimNode::Ptr replaced = target->find(to_leaf);
    if (replaced == node) return;
    if (replaced) drop(call, *replaced);
    if (source == target) return source->relink({{from_leaf, nullptr}, {to_leaf, node}});
    source->relink({{from_leaf, nullptr}});
    target->relink({{to_leaf, node}});
  }

  bool remove(const std::string& name) override {
    const Call call(handle_, kSimName, name);
    const SimNode::Ptr node = sim_find(handle_.node, name);
    if (!node) return false;
    drop(call, *node);
    const auto [parent, leaf] = sim_split(name);
    call.directory(parent)->relink({{leaf, nullptr}});
    return true;
  }

  bool make_directory(const std::string& name) override {
    const Call call(handle_, kSimName, name);
    const auto [parent_name, leaf] = sim_split(name);
    const SimNode::Ptr parent = call.directory(parent_name);
    if (parent->find(leaf)) return false;
    parent->relink({{leaf, std::make_shared<SimNode>(true)}});
    return true;
  }

  std::vector<DirectoryEntry> list(const std::string& name) override {
    const Call call(handle_, kSimLookup, name);
    const SimNode::Ptr directory = call.directory(name);
    std::vector<DirectoryEntry> entries;
    for (const auto& [leaf, node] : directory->entries()) {
      entries.push_back({leaf, node->is_directory()});
    }
    return entries;
  }

  void sync(const std::string& name) override {
    const Call call(handle_, kSimSyncDirectory, name);
    ++call.counters().syncs;
    if (!call.suffers(SimFault::ignored)) call.directory(name)->sync();
  }

  DeviceSpace space() override {
    const Call call(handle_, kSimLookup, ".");
    const SimDisk& disk = *handle_.disk;
    const uint64_t taken = std::min(disk.used + disk.foreign, disk.capacity);
    return {disk.device, disk.capacity, disk.capacity - taken};
  }

  bool is_read_only(const std::string& /*file*/) override {
    const Call call(handle_, kSimLookup, ".");
    return handle_.disk->read_only;
  }

  bool try_lock(bool exclusive) override {
    const Call call(handle_, kSimLookup, ".");
    int& holders = handle_.disk->locks[{handle_.node.get(), mount_}];
    const int others = holders - held_;
    if (others < 0 || (exclusive && others > 0)) return false;
    held_ = exclusive ? -1 : 1;
    holders = others + held_;
    return true;
  }

  std::string identity() override {
    return fmt::format("{}:{}", mount_, static_cast<const void*>(handle_.node.get()));
  }
  void make_private() override { const Call call(handle_, kSimName, "."); }
  uint32_t owner() override { return geteuid(); }
  bool is_local() override { return mount_ == 0; }

  // A cached lookup, which no rule or counter sees.
  std::optional<uint64_t> version(const std::string& name) override {
    const std::lock_guard lock(handle_.world->mutex);
    if (!is_local() || handle_.life != handle_.disk->life) return std::nullopt;
    const SimNode::Ptr node = sim_find(handle_.node, name);
    return node ? node->version() : 0;
  }

 private:
  static void drop(const Call& call, SimNode& node) {
    if (!node.entries().empty()) call.refuse(ENOTEMPTY);
    call.charge(node, 0);
    node.removed = true;
  }

  Handle handle_;
  int mount_;
  int held_ = 0;  // This object's share of SimDisk::locks.
};

}  // namespace

SimNode::Ptr sim_find(SimNode::Ptr from, const std::string& name) {
  for (size_t start = 0; from && start < name.size();) {
    const size_t end = std::min(name.find('/', start), name.size());
    const std::string part = name.substr(start, end - start);
    if (!part.empty() && part != ".") from = from->find(part);
    start = end + 1;
  }
  return from;
}

std::pair<std::string, std::string> sim_split(const std::string& name) {
  const size_t slash = name.rfind('/');
  if (slash == std::string::npos) return {".", name};
  return {name.substr(0, slash), name.substr(slash + 1)};
}

std::shared_ptr<Directory> sim_open(const std::shared_ptr<SimIo::World>& world,
                                    const std::string& path, int mount) {
  Handle handle{world};
  {
    const std::lock_guard lock(world->mutex);
    if (!world->powered) fail(EIO, "{}: the power is off", path);
    for (const auto& [root, disk] : world->disks) {
      if (path != root && !path.starts_with(root + "/")) continue;
      handle = {world, disk, disk->life, sim_find(disk->root, path.substr(root.size()))};
    }
  }
  if (!handle.node) fail(ENOENT, "{}: No such file or directory", path);
  const Call call(handle, kSimLookup, ".");
  if (!handle.node->is_directory()) call.refuse(ENOTDIR);
  return std::make_shared<SimDirectory>(handle, mount);
}

}  // namespace mendfs
