#include "fs/disk/guarded_directory.h"

namespace mendfs {
namespace {

class GuardedFile final : public File {
 public:
  GuardedFile(std::unique_ptr<File> file, std::weak_ptr<Guard> guard)
      : file_(std::move(file)), guard_(std::move(guard)) {}

  size_t read(uint64_t offset, MutableBytes into) override { return file_->read(offset, into); }
  bool try_read(uint64_t offset, MutableBytes into) override {
    return file_->try_read(offset, into);
  }
  void prefetch(uint64_t offset, uint64_t length) override { file_->prefetch(offset, length); }
  void expect_size(uint64_t bytes) override { file_->expect_size(bytes); }
  void start_sync() override { file_->start_sync(); }
  uint64_t size() override { return file_->size(); }

  void write(uint64_t offset, std::span<const Bytes> parts) override {
    guard()->look_before_write();
    file_->write(offset, parts);
  }
  void truncate(uint64_t size) override {
    guard()->look_before_change();
    file_->truncate(size);
  }
  void sync() override {
    file_->sync();
    guard()->look();
  }

 private:
  [[nodiscard]] std::shared_ptr<Guard> guard() const {
    std::shared_ptr<Guard> guard = guard_.lock();
    if (!guard) fail(EIO, "the file's disk is offline");
    return guard;
  }

  std::unique_ptr<File> file_;
  std::weak_ptr<Guard> guard_;  // An open file must not keep the lock of a disk that is offline.
};

class GuardedDirectory final : public Directory {
 public:
  explicit GuardedDirectory(std::shared_ptr<Guard> guard) : guard_(std::move(guard)) {}
  [[nodiscard]] Guard& guard() const { return *guard_; }

  std::unique_ptr<File> open(const std::string& name, OpenMode mode, Caching caching) override {
    if (mode == OpenMode::read) return plain().open(name, mode, caching);
    Directory& directory = mode == OpenMode::create ? to_change() : plain();
    return std::make_unique<GuardedFile>(directory.open(name, mode, caching), guard_);
  }
  void rename(const std::string& from, const std::string& to) override {
    to_change().rename(from, to);
  }
  bool remove(const std::string& name) override { return to_change().remove(name); }
  bool make_directory(const std::string& name) override { return to_change().make_directory(name); }
  void make_private() override { to_change().make_private(); }
  void give_to(uint32_t user) override { to_change().give_to(user); }
  void sync(const std::string& name) override {
    plain().sync(name);
    guard_->look();
  }

  std::vector<DirectoryEntry> list(const std::string& name) override { return plain().list(name); }
  DeviceSpace space() override { return plain().space(); }
  bool is_read_only(const std::string& file) override { return plain().is_read_only(file); }
  bool try_lock(bool exclusive) override { return plain().try_lock(exclusive); }
  std::string identity() override { return plain().identity(); }
  uint32_t owner() override { return plain().owner(); }
  bool is_local() override { return plain().is_local(); }
  std::optional<uint64_t> version(const std::string& name) override {
    return plain().version(name);
  }

 private:
  [[nodiscard]] Directory& plain() const { return guard_->directory(); }
  [[nodiscard]] Directory& to_change() const {
    guard_->look_before_change();
    return plain();
  }

  std::shared_ptr<Guard> guard_;
};

}  // namespace

std::shared_ptr<Directory> guarded_directory(std::shared_ptr<Guard> guard) {
  return std::make_shared<GuardedDirectory>(std::move(guard));
}

Guard& guard_of(Directory& directory) { return dynamic_cast<GuardedDirectory&>(directory).guard(); }

}  // namespace mendfs
