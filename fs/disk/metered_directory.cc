#include "fs/disk/metered_directory.h"

#include <atomic>
#include <set>

#include "base/error.h"
#include "fs/disk/drop_elsewhere.h"
#include "fs/disk/running_time.h"

namespace mendfs {
namespace {

// A buffered request that was quicker may have been answered by the cache.
constexpr std::chrono::milliseconds kLongestCacheHit{100};

struct OpenFiles {
  explicit OpenFiles(std::shared_ptr<Pace> of_disk) : pace(std::move(of_disk)) {}

  const std::shared_ptr<Pace> pace;
  Mutex mutex;
  std::set<std::shared_ptr<File>> all GUARDED_BY(mutex);
};

class MeteredFile final : public File {
 public:
  MeteredFile(const std::shared_ptr<File>& file, Caching caching, std::shared_ptr<OpenFiles> open)
      : file_(file), direct_(caching == Caching::direct), open_(std::move(open)) {
    const MutexLock lock(open_->mutex);
    open_->all.insert(file);
  }
  ~MeteredFile() override {
    const std::shared_ptr<File> last = file_.lock();  // Closed without the lock.
    const MutexLock lock(open_->mutex);
    open_->all.erase(last);
  }

  size_t read(uint64_t offset, MutableBytes into) override {
    const Clock::time_point asked = running_time();
    const size_t got = file()->read(offset, into);
    note_transfer(asked, got);
    return got;
  }
  bool try_read(uint64_t offset, MutableBytes into) override {
    const std::shared_ptr<File> open = file_.lock();
    const Clock::time_point asked = direct_ ? running_time() : Clock::time_point();
    if (!open || !open->try_read(offset, into)) return false;
    if (direct_) note_transfer(asked, into.size());
    return true;
  }
  void write(uint64_t offset, std::span<const Bytes> parts) override {
    const Clock::time_point asked = running_time();
    file()->write(offset, parts);
    uint64_t bytes = 0;
    for (const Bytes part : parts) bytes += part.size();
    note_transfer(asked, bytes);
    if (!direct_) cached_bytes_ += bytes;
  }
  void sync() override {
    const Clock::time_point asked = running_time();
    file()->sync();
    open_->pace->note({asked, running_time(), cached_bytes_.exchange(0), true});
  }

  void prefetch(uint64_t offset, uint64_t length) override { file()->prefetch(offset, length); }
  void truncate(uint64_t size) override { file()->truncate(size); }
  void expect_size(uint64_t bytes) override { file()->expect_size(bytes); }
  void start_sync() override { file()->start_sync(); }
  uint64_t size() override { return file()->size(); }

 private:
  [[nodiscard]] std::shared_ptr<File> file() const {
    std::shared_ptr<File> file = file_.lock();
    if (!file) fail(EIO, "the file's disk is offline");
    return file;
  }

  void note_transfer(Clock::time_point asked, uint64_t bytes) {
    const Clock::time_point now = running_time();
    if (direct_ || now - asked > kLongestCacheHit) open_->pace->note({asked, now, bytes});
  }

  const std::weak_ptr<File> file_;
  const bool direct_;
  const std::shared_ptr<OpenFiles> open_;
  std::atomic<uint64_t> cached_bytes_ = 0;  // What the next sync has to write.
};

class MeteredDirectory final : public Directory {
 public:
  MeteredDirectory(std::shared_ptr<Directory> plain, std::shared_ptr<Pace> pace, bool run_inline)
      : plain_(std::move(plain)),
        open_(std::make_shared<OpenFiles>(std::move(pace))),
        run_inline_(run_inline) {}
  ~MeteredDirectory() override {
    MutexLock lock(open_->mutex);
    auto files = std::exchange(open_->all, {});
    lock.unlock();
    if (!files.empty() && !run_inline_) drop_elsewhere(std::move(files));
  }

  std::unique_ptr<File> open(const std::string& name, OpenMode mode, Caching caching) override {
    return std::make_unique<MeteredFile>(plain_->open(name, mode, caching), caching, open_);
  }

  // A sync of names often finds nothing left to do, and so says nothing of the device.
  void sync(const std::string& name) override { plain_->sync(name); }
  void rename(const std::string& from, const std::string& to) override { plain_->rename(from, to); }
  bool remove(const std::string& name) override { return plain_->remove(name); }
  bool make_directory(const std::string& name) override { return plain_->make_directory(name); }
  std::vector<DirectoryEntry> list(const std::string& name) override { return plain_->list(name); }
  DeviceSpace space() override { return plain_->space(); }
  bool is_read_only(const std::string& file) override { return plain_->is_read_only(file); }
  bool try_lock(bool exclusive) override { return plain_->try_lock(exclusive); }
  std::string identity() override { return plain_->identity(); }
  void make_private() override { plain_->make_private(); }
  uint32_t owner() override { return plain_->owner(); }
  void give_to(uint32_t user) override { plain_->give_to(user); }
  bool is_local() override { return plain_->is_local(); }
  std::optional<uint64_t> version(const std::string& name) override {
    return plain_->version(name);
  }

 private:
  const std::shared_ptr<Directory> plain_;
  const std::shared_ptr<OpenFiles> open_;
  const bool run_inline_;
};

}  // namespace

std::shared_ptr<Directory> metered_directory(std::shared_ptr<Directory> directory,
                                             std::shared_ptr<Pace> pace, bool run_inline) {
  return std::make_shared<MeteredDirectory>(std::move(directory), std::move(pace), run_inline);
}

}  // namespace mendfs
