#include <dirent.h>
#include <fcntl.h>
#include <linux/btrfs.h>
#include <linux/magic.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/statvfs.h>
#include <sys/sysmacros.h>
#include <sys/uio.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <cerrno>
#include <chrono>
#include <climits>
#include <filesystem>
#include <map>
#include <system_error>

#include "base/descriptor.h"
#include "base/error.h"
#include "base/mutex.h"
#include "fs/disk/io.h"
#include "fs/disk/timed_read.h"

namespace mendfs {
namespace {

[[noreturn]] void fail_on(const char* verb, const std::string& path) {
  const int code = errno;
  fail(code, "cannot {} {}: {}", verb, path, std::generic_category().message(code));
}

struct stat status_of(const Descriptor& fd, const std::string& path) {
  struct stat status {};
  if (::fstat(fd.get(), &status) != 0) fail_on("examine", path);
  return status;
}

// A filesystem that is not listed may be shared with other hosts, as any on FUSE may.
bool is_on_local_filesystem(const Descriptor& fd, const std::string& path) {
  constexpr uint32_t kZfs = 0x2fc12fc1;
  constexpr uint32_t kBcachefs = 0xca451a4e;
  constexpr uint32_t kJfs = 0x3153464a;
  constexpr uint32_t kNtfs3 = 0x7366746e;
  constexpr uint32_t kExfat = 0x2011bab0;
  constexpr auto kLocal = std::to_array<uint32_t>(
      {EXT4_SUPER_MAGIC, XFS_SUPER_MAGIC, BTRFS_SUPER_MAGIC, F2FS_SUPER_MAGIC, TMPFS_MAGIC,
       OVERLAYFS_SUPER_MAGIC, REISERFS_SUPER_MAGIC, NILFS_SUPER_MAGIC, MSDOS_SUPER_MAGIC, kZfs,
       kBcachefs, kJfs, kNtfs3, kExfat});
  struct statfs fs {};
  if (::fstatfs(fd.get(), &fs) != 0) fail_on("examine", path);
  return std::ranges::find(kLocal, static_cast<uint32_t>(fs.f_type)) != kLocal.end();
}

// Empty unless the kernel lists the filesystem's device there.
std::string device_entry(dev_t device) {
  const std::string entry = fmt::format("/sys/dev/block/{}:{}", major(device), minor(device));
  return major(device) != 0 && ::access(entry.c_str(), F_OK) == 0 ? entry : "";
}

// File times are coarse, so a second change may get the same one as the first.
bool may_be_repeated(const timespec& time) {
  using namespace std::chrono_literals;
  const auto changed = std::chrono::seconds(time.tv_sec) + std::chrono::nanoseconds(time.tv_nsec);
  const auto age = std::chrono::system_clock::now().time_since_epoch() - changed;
  return std::chrono::abs(age) < (time.tv_nsec == 0 ? 2050ms : 50ms);
}

// Holds files open, so that the kernel keeps their names and inodes, and a look at them never has
// to ask the device.
class Pins {
 public:
  // Does without if there is no descriptor to be had.
  void hold(const Descriptor& directory, const std::string& name, ino_t inode) {
    const MutexLock lock(mutex_);
    auto& [held, fd] = pins_[name];
    if (fd && held == inode) return;
    fd = Descriptor(::openat(directory.get(), name.c_str(), O_PATH | O_NOFOLLOW | O_CLOEXEC));
    held = inode;
  }

  // An open file without a name keeps its filesystem from being remounted read-only.
  void release(const std::string& name) {
    const MutexLock lock(mutex_);
    pins_.erase(name);
  }

 private:
  Mutex mutex_;
  std::map<std::string, std::pair<ino_t, Descriptor>> pins_ GUARDED_BY(mutex_);
};

// Without inodes there is no room for a file. The last few are left for the labels. Some
// filesystems count none at all.
bool lacks_inodes(const struct statfs& fs) {
  return fs.f_files != 0 && fs.f_ffree <= std::min<uint64_t>(32, fs.f_files / 16);
}

class PosixFile final : public File {
 public:
  PosixFile(Descriptor fd, std::string path, bool direct)
      : fd_(std::move(fd)),
        path_(std::move(path)),
        direct_(direct),
        timed_(allows_timed_reads(fd_.get())) {
    if (!direct) forbid_readahead();
  }

  size_t read(uint64_t offset, MutableBytes into) override {
    size_t done = 0;
    while (done < into.size()) {
      const bool direct = direct_;
      const ssize_t got = ::pread(fd_.get(), into.data() + done, into.size() - done,
                                  static_cast<off_t>(offset + done));
      if (got < 0) {
        if (should_retry(direct)) continue;
        fail_on("read", path_);
      }
      done += got;
      if (got == 0 || (direct && got % kBlockBytes != 0)) break;
    }
    return done;
  }

  bool try_read(uint64_t offset, MutableBytes into) override {
    return timed_ && (direct_ ? timed_direct_read : timed_cached_read)(fd_.get(), offset, into);
  }

  void prefetch(uint64_t offset, uint64_t length) override {
    if (direct_) return;
    ::posix_fadvise(fd_.get(), static_cast<off_t>(offset), static_cast<off_t>(length),
                    POSIX_FADV_WILLNEED);
  }

  // Else ext4 rounds its room up to 8 MiB, and the head has to seek over the rest.
  void expect_size(uint64_t bytes) override {
    if (direct_ && timed_ && bytes > kMiB) {
      (void)::fallocate(fd_.get(), FALLOC_FL_KEEP_SIZE, 0, static_cast<off_t>(bytes));
    }
  }

  void start_sync() override { (void)::sync_file_range(fd_.get(), 0, 0, SYNC_FILE_RANGE_WRITE); }

  void write(uint64_t offset, std::span<const Bytes> parts) override {
    std::vector<iovec> vectors;
    vectors.reserve(parts.size());
    for (const Bytes part : parts) {
      if (!part.empty()) vectors.push_back({const_cast<uint8_t*>(part.data()), part.size()});
    }
    for (std::span<iovec> rest = vectors; !rest.empty();) {
      const bool direct = direct_;
      const int count = static_cast<int>(std::min<size_t>(rest.size(), IOV_MAX));
      const ssize_t put =
          TEMP_FAILURE_RETRY(::pwritev(fd_.get(), rest.data(), count, static_cast<off_t>(offset)));
      if (put == 0) errno = EIO;
      if (put <= 0) {
        if (should_retry(direct)) continue;
        fail_on("write", path_);
      }
      offset += put;
      rest = skip(rest, put);
    }
  }

  void truncate(uint64_t size) override {
    if (::ftruncate(fd_.get(), static_cast<off_t>(size)) != 0) fail_on("truncate", path_);
  }

  uint64_t size() override { return status_of(fd_, path_).st_size; }

  void sync() override {
    if (TEMP_FAILURE_RETRY(::fdatasync(fd_.get())) != 0) fail_on("sync", path_);
  }

 private:
  static std::span<iovec> skip(std::span<iovec> vectors, size_t bytes) {
    while (!vectors.empty() && bytes >= vectors.front().iov_len) {
      bytes -= vectors.front().iov_len;
      vectors = vectors.subspan(1);
    }
    if (bytes > 0) {
      vectors.front().iov_base = static_cast<uint8_t*>(vectors.front().iov_base) + bytes;
      vectors.front().iov_len -= bytes;
    }
    return vectors;
  }

  void forbid_readahead() { ::posix_fadvise(fd_.get(), 0, 0, POSIX_FADV_RANDOM); }

  // Some filesystems accept O_DIRECT at open and refuse it later, or need a larger alignment.
  bool should_retry(bool was_direct) {
    if (errno == EINTR) return true;
    if (errno != EINVAL || !was_direct) return false;
    if (::fcntl(fd_.get(), F_SETFL, ::fcntl(fd_.get(), F_GETFL) & ~O_DIRECT) != 0) return false;
    forbid_readahead();
    direct_ = false;
    return true;
  }

  Descriptor fd_;
  std::string path_;
  std::atomic<bool> direct_;
  bool timed_;
};

class PosixDirectory final : public Directory {
 public:
  PosixDirectory(Descriptor fd, std::string path)
      : fd_(std::move(fd)),
        path_(std::move(path)),
        owner_(status_of(fd_, path_).st_uid),
        local_(is_on_local_filesystem(fd_, path_)),
        device_entry_(device_entry(status_of(fd_, path_).st_dev)) {}

  std::unique_ptr<File> open(const std::string& name, OpenMode mode, Caching caching) override {
    // O_NOATIME keeps a reader from writing to the disk, but only the file's owner may ask for it.
    int flags = O_CLOEXEC | O_NOFOLLOW | O_NOATIME | (mode == OpenMode::read ? O_RDONLY : O_RDWR);
    if (mode == OpenMode::create) flags |= O_CREAT | O_TRUNC;
    if (caching == Caching::direct) flags |= O_DIRECT;
    for (;;) {
      Descriptor fd(::openat(fd_.get(), name.c_str(), flags, 0600));
      if (fd.get() >= 0) {
        if (mode == OpenMode::create) pass_to_owner(name);
        return std::make_unique<PosixFile>(std::move(fd), path_of(name), (flags & O_DIRECT) != 0);
      }
      if (errno == EINVAL && (flags & O_DIRECT) != 0) {
        flags &= ~O_DIRECT;
      } else if (errno == EPERM && (flags & O_NOATIME) != 0) {
        flags &= ~O_NOATIME;
      } else if (errno != EINTR) {
        fail_at("open", name);
      }
    }
  }

  void rename(const std::string& from, const std::string& to) override {
    if (::renameat(fd_.get(), from.c_str(), fd_.get(), to.c_str()) != 0) fail_at("rename", from);
    pins_.release(to);
  }

  bool remove(const std::string& name) override {
    pins_.release(name);
    if (::unlinkat(fd_.get(), name.c_str(), 0) == 0) return true;
    if (errno == EISDIR && ::unlinkat(fd_.get(), name.c_str(), AT_REMOVEDIR) == 0) return true;
    if (errno != ENOENT) fail_at("remove", name);
    return false;
  }

  bool make_directory(const std::string& name) override {
    if (::mkdirat(fd_.get(), name.c_str(), 0700) != 0) {
      if (errno != EEXIST) fail_at("make", name);
      return false;
    }
    pass_to_owner(name);
    return true;
  }

  std::vector<DirectoryEntry> list(const std::string& name) override {
    Descriptor fd = open_subdirectory(name);
    const auto close = [](DIR* open) { ::closedir(open); };
    const std::unique_ptr<DIR, decltype(close)> stream(::fdopendir(fd.get()), close);
    if (!stream) fail_at("list", name);
    fd.release();
    std::vector<DirectoryEntry> entries;
    for (;;) {
      errno = 0;
      const dirent* entry = ::readdir(stream.get());
      if (entry == nullptr) break;
      const std::string_view child = entry->d_name;
      if (child == "." || child == "..") continue;
      entries.push_back({std::string(child), is_directory(stream.get(), *entry)});
    }
    if (errno != 0) fail_at("list", name);
    return entries;
  }

  void sync(const std::string& name) override {
    const Descriptor fd = open_subdirectory(name);
    // Network filesystems that cannot sync a directory say EINVAL.
    if (TEMP_FAILURE_RETRY(::fsync(fd.get())) != 0 && errno != EINVAL) fail_at("sync", name);
  }

  DeviceSpace space() override {
    struct statfs fs {};
    if (::fstatfs(fd_.get(), &fs) != 0) fail_on("measure", path_);
    const uint64_t unit = fs.f_frsize != 0 ? fs.f_frsize : fs.f_bsize;
    DeviceSpace space{status_of(fd_, path_).st_dev, fs.f_blocks * unit, fs.f_bavail * unit};
    if (lacks_inodes(fs)) space.free_bytes = 0;
    // Subvolumes have device numbers of their own, but share their free space.
    btrfs_ioctl_fs_info_args btrfs{};
    if (static_cast<uint32_t>(fs.f_type) == BTRFS_SUPER_MAGIC &&
        ::ioctl(fd_.get(), BTRFS_IOC_FS_INFO, &btrfs) == 0) {
      space.device = checksum(btrfs.fsid);
    }
    return space;
  }

  bool is_read_only(const std::string& file) override {
    // Before Linux 6.5, a filesystem learns only at its next request that its device has gone.
    if (!device_entry_.empty() && ::access(device_entry_.c_str(), F_OK) != 0 && errno == ENOENT) {
      fail(ENODEV, "the device of {} has gone", path_);
    }
    struct statfs fs {};
    if (::fstatfs(fd_.get(), &fs) != 0) fail_on("examine", path_);
    const bool flagged = (fs.f_flags & ST_RDONLY) != 0;
    // After an error, ext4 refuses writes without setting that flag.
    const bool unsure = !flagged && static_cast<uint32_t>(fs.f_type) == EXT4_SUPER_MAGIC;
    const int flags = (unsure ? O_RDWR : O_RDONLY) | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK;
    const Descriptor fd(::openat(fd_.get(), file.c_str(), flags));
    if (!fd && errno == EIO) fail_at("open", file);
    return flagged || (!fd && errno == EROFS);
  }

  bool try_lock(bool exclusive) override {
    if (::flock(fd_.get(), (exclusive ? LOCK_EX : LOCK_SH) | LOCK_NB) == 0) return true;
    if (errno != EWOULDBLOCK) fail_on("lock", path_);
    return false;
  }

  std::string identity() override {
    const struct stat status = status_of(fd_, path_);
    return fmt::format("{}:{}", status.st_dev, status.st_ino);
  }

  void make_private() override {
    if (::fchmod(fd_.get(), 0700) != 0) fail_on("restrict access to", path_);
  }

  uint32_t owner() override { return owner_; }

  void give_to(uint32_t user) override {
    if (user != owner_ && ::geteuid() == 0 && ::fchown(fd_.get(), user, kSameGroup) == 0)
      owner_ = user;
  }

  bool is_local() override { return local_; }

  std::optional<uint64_t> version(const std::string& name) override {
    if (!local_) return std::nullopt;
    struct stat status {};
    if (::fstatat(fd_.get(), name.c_str(), &status, AT_SYMLINK_NOFOLLOW) != 0) {
      if (errno != ENOENT) return std::nullopt;
      pins_.release(name);
      return 0;
    }
    // The few names at the top are those that every probe asks for.
    if (name.find('/') == std::string::npos) pins_.hold(fd_, name, status.st_ino);
    const timespec& time = status.st_ctim;
    if (may_be_repeated(time)) return std::nullopt;
    const std::array<int64_t, 3> facts = {static_cast<int64_t>(status.st_ino), time.tv_sec,
                                          time.tv_nsec};
    return checksum({reinterpret_cast<const uint8_t*>(facts.data()), sizeof facts});
  }

 private:
  static constexpr gid_t kSameGroup = -1;

  static bool is_directory(DIR* stream, const dirent& entry) {
    if (entry.d_type != DT_UNKNOWN) return entry.d_type == DT_DIR;
    struct stat status {};
    return ::fstatat(::dirfd(stream), entry.d_name, &status, AT_SYMLINK_NOFOLLOW) == 0 &&
           S_ISDIR(status.st_mode);
  }

  [[nodiscard]] std::string path_of(const std::string& name) const {
    return name == "." ? path_ : path_ + "/" + name;
  }

  [[noreturn]] void fail_at(const char* verb, const std::string& name) const {
    const int code = errno;
    const std::string path = path_of(name);
    errno = code;
    fail_on(verb, path);
  }

  [[nodiscard]] Descriptor open_subdirectory(const std::string& name) const {
    constexpr int kFlags = O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC;
    Descriptor fd(::openat(fd_.get(), name.c_str(), kFlags | O_NOATIME));
    if (!fd && errno == EPERM) fd = Descriptor(::openat(fd_.get(), name.c_str(), kFlags));
    if (fd.get() < 0) fail_at("open", name);
    return fd;
  }

  // What root writes into a user's pool must stay usable by that user. A network filesystem that
  // maps root to the owner refuses this, and has no need of it.
  void pass_to_owner(const std::string& name) const {
    if (owner_ == 0 || ::geteuid() != 0) return;
    if (::fchownat(fd_.get(), name.c_str(), owner_, kSameGroup, AT_SYMLINK_NOFOLLOW) != 0 &&
        errno != EPERM && errno != EACCES) {
      fail_at("set the owner of", name);
    }
  }

  Descriptor fd_;
  std::string path_;
  std::atomic<uint32_t> owner_;
  bool local_;
  std::string device_entry_;
  Pins pins_;
};

class PosixIo final : public Io {
 public:
  std::string canonical(const std::string& path) override {
    if (path.empty()) fail(ENOENT, "a directory's path cannot be empty");
    std::error_code error;
    const std::filesystem::path absolute = std::filesystem::absolute(path, error);
    if (error) fail(error.value(), "cannot resolve {}: {}", path, error.message());
    std::string resolved = std::filesystem::weakly_canonical(absolute, error);
    if (is_shortage(error.value())) {
      fail(error.value(), "cannot resolve {}: {}", path, error.message());
    }
    // A dead disk may fail every lookup, and must still have a name.
    if (error) resolved = absolute.lexically_normal();
    while (resolved.size() > 1 && resolved.back() == '/') resolved.pop_back();
    return resolved;
  }

  std::shared_ptr<Directory> open_directory(const std::string& path) override {
    Descriptor fd(::open(path.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
    if (fd.get() < 0) fail_on("open", path);
    return std::make_shared<PosixDirectory>(std::move(fd), path);
  }
};

}  // namespace

std::shared_ptr<Io> posix_io() { return std::make_shared<PosixIo>(); }

}  // namespace mendfs
