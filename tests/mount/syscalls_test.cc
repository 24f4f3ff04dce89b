// System calls that no shell command makes, in the working directory, which is on a mount.

#include <dirent.h>
#include <fcntl.h>
#include <gtest/gtest.h>
#include <linux/fs.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/xattr.h>
#include <unistd.h>

#include <array>
#include <chrono>
#include <climits>
#include <cstdlib>
#include <fstream>
#include <thread>

#include "tests/support/acl_bytes.h"

namespace mendfs {
namespace {

constexpr off_t kMiB = off_t{1} << 20;
constexpr uid_t kNobody = 65534;

class File {
 public:
  explicit File(int descriptor) : descriptor_(descriptor) { EXPECT_GE(descriptor, 0) << errno; }
  explicit File(const std::string& name, const std::string& text = "", int flags = O_RDWR)
      : File(open(name.c_str(), flags | O_CREAT, 0644)) {
    if (!text.empty()) write(0, text);
  }
  File(const File&) = delete;
  File& operator=(const File&) = delete;
  ~File() { EXPECT_EQ(close(descriptor_), 0); }
  operator int() const { return descriptor_; }

  void write(off_t offset, const std::string& text) const {
    EXPECT_EQ(pwrite(descriptor_, text.data(), text.size(), offset), std::ssize(text));
  }
  // From the daemon, and not from the kernel's cache.
  [[nodiscard]] std::string read(off_t offset = 0, size_t length = 100) const {
    EXPECT_EQ(fsync(descriptor_), 0);
    posix_fadvise(descriptor_, 0, 0, POSIX_FADV_DONTNEED);
    std::string text(length, '?');
    text.resize(std::max<ssize_t>(0, pread(descriptor_, text.data(), length, offset)));
    return text;
  }
  [[nodiscard]] struct stat status() const {
    struct stat status {};
    EXPECT_EQ(fstat(descriptor_, &status), 0);
    return status;
  }

 private:
  int descriptor_;
};

int error_of(long result) { return result < 0 ? errno : 0; }

bool kernel_is_at_least(int major, int minor) {
  std::pair<int, int> running;
  char dot = 0;
  std::ifstream("/proc/sys/kernel/osrelease") >> running.first >> dot >> running.second;
  return running >= std::pair(major, minor);
}

int set_flags(int file, int flags) { return error_of(ioctl(file, FS_IOC_SETFLAGS, &flags)); }

uint64_t inodes_in_use() {
  struct statvfs status {};
  EXPECT_EQ(statvfs(".", &status), 0);
  return status.f_files - status.f_ffree;
}

// Has the kernel forget the unused inodes of all filesystems.
void forget_inodes() { std::ofstream("/proc/sys/vm/drop_caches") << 2; }

TEST(Syscalls, AnUnlinkedFileLivesUntilItIsClosed) {
  const uint64_t before = inodes_in_use();
  {
    const File file("unlinked", "abc");
    ASSERT_EQ(unlink("unlinked"), 0);
    file.write(3, "def");
    EXPECT_EQ(file.read(), "abcdef");
    EXPECT_EQ(file.status().st_nlink, 0U);
  }
  for (int i = 0; i < 3000 && inodes_in_use() > before; ++i) {
    std::this_thread::sleep_for(std::chrono::milliseconds(10));
  }
  EXPECT_EQ(inodes_in_use(), before);
}

TEST(Syscalls, RenameExchangesAndRefusesToReplace) {
  const File left("left", "l");
  const File right("right", "r");
  EXPECT_EQ(error_of(renameat2(AT_FDCWD, "left", AT_FDCWD, "right", RENAME_NOREPLACE)), EEXIST);
  EXPECT_EQ(renameat2(AT_FDCWD, "left", AT_FDCWD, "right", RENAME_EXCHANGE), 0);
  EXPECT_EQ(File("left").read() + File("right").read(), "rl");
}

TEST(Syscalls, ATemporaryFileMayGetAName) {
  const auto name = [](const File& file) {
    const std::string path = "/proc/self/fd/" + std::to_string(file);
    return error_of(linkat(AT_FDCWD, path.c_str(), AT_FDCWD, "named", AT_SYMLINK_FOLLOW));
  };
  EXPECT_EQ(name(File(open(".", O_TMPFILE | O_RDWR | O_EXCL, 0600))), ENOENT);
  const File file(open(".", O_TMPFILE | O_RDWR, 0600));
  file.write(0, "text");
  EXPECT_EQ(file.status().st_nlink, 0U);
  EXPECT_EQ(name(file), 0);
  EXPECT_EQ(file.status().st_nlink, 1U);
  EXPECT_EQ(File("named").read(), "text");
}

TEST(Syscalls, StatxTellsTheBirthTime) {
  const File file("born");
  const timespec born = file.status().st_ctim;
  file.write(0, "text");
  const std::array<timespec, 2> long_ago{};
  ASSERT_EQ(futimens(file, long_ago.data()), 0);
  struct statx status {};
  ASSERT_EQ(statx(file, "", AT_EMPTY_PATH | AT_STATX_FORCE_SYNC, STATX_ALL, &status), 0);
  EXPECT_EQ(status.stx_size, 4U);
  EXPECT_EQ(status.stx_ino, file.status().st_ino);
  if (!kernel_is_at_least(6, 6)) GTEST_SKIP() << "needs Linux 6.6";
  EXPECT_NE(status.stx_mask & STATX_BTIME, 0U);
  EXPECT_EQ(status.stx_btime.tv_sec, born.tv_sec);
  EXPECT_EQ(int64_t{status.stx_btime.tv_nsec}, born.tv_nsec);
}

TEST(Syscalls, LocksExclude) {
  const File first("locked");
  const File second("locked");
  EXPECT_EQ(flock(first, LOCK_EX), 0);
  EXPECT_EQ(error_of(flock(second, LOCK_SH | LOCK_NB)), EWOULDBLOCK);
  struct flock range {};
  range.l_type = F_WRLCK;
  EXPECT_EQ(fcntl(first, F_OFD_SETLK, &range), 0);
  EXPECT_EQ(error_of(fcntl(second, F_OFD_SETLK, &range)), EAGAIN);
}

TEST(Syscalls, SeekingFindsWrittenBlocksExactly) {
  const File file("dirty");
  ASSERT_EQ(ftruncate(file, 8 * kMiB), 0);
  file.write(kMiB + 100, "data");
  EXPECT_GT(file.status().st_blocks, 0);
  const off_t data = lseek(file, 0, SEEK_DATA);
  EXPECT_TRUE(data == kMiB || data == 0) << data;  // Before Linux 6.16, all is data.
  EXPECT_EQ(lseek(file, kMiB + 200, SEEK_DATA), kMiB + 200);
  file.write(kMiB + 5000, "more");
  EXPECT_EQ(lseek(file, kMiB, SEEK_HOLE), data == 0 ? 8 * kMiB : kMiB + 8192);
  file.write(9 * kMiB, "end");
  EXPECT_EQ(lseek(file, 9 * kMiB, SEEK_HOLE), 9 * kMiB + 3);
  EXPECT_EQ(error_of(lseek(file, 9 * kMiB + 3, SEEK_DATA)), ENXIO);
}

TEST(Syscalls, SeekingHidesNoMappedPage) {
  const File file("sparse");
  ASSERT_EQ(ftruncate(file, 8 * kMiB), 0);
  void* map = mmap(nullptr, 4096, PROT_WRITE, MAP_SHARED, file, kMiB);
  ASSERT_NE(map, MAP_FAILED);
  *static_cast<char*>(map) = 'A';
  const off_t data = lseek(file, 0, SEEK_DATA);
  EXPECT_TRUE(data >= 0 && data <= kMiB) << data;
  EXPECT_GT(lseek(file, kMiB, SEEK_HOLE), kMiB);
  EXPECT_EQ(munmap(map, 4096), 0);
}

TEST(Syscalls, BlocksAndTimesFollowEachChange) {
  const File file("stamped");
  const auto mtime = [&] {
    const timespec time = file.status().st_mtim;
    return std::pair(time.tv_sec, time.tv_nsec);
  };
  file.write(0, std::string(kMiB, 'x'));
  EXPECT_EQ(file.status().st_blocks, kMiB / 512);
  ASSERT_EQ(fallocate(file, FALLOC_FL_KEEP_SIZE, 0, 3 * kMiB), 0);
  EXPECT_EQ(file.status().st_blocks, 3 * kMiB / 512);
  for (int i = 0; i < 100; ++i) {
    ASSERT_EQ(futimens(file, nullptr), 0);
    const auto touched = mtime();
    file.write(0, "y");
    ASSERT_GE(mtime(), touched);
  }
  const std::array<timespec, 2> long_ago{};
  ASSERT_EQ(futimens(file, long_ago.data()), 0);
  ASSERT_EQ(ftruncate(file, kMiB), 0);
  EXPECT_GT(mtime().first, 0);
  EXPECT_EQ(file.status().st_blocks, kMiB / 512);
}

TEST(Syscalls, ACopyOfMoreThan32BitsTellsItsLength) {
  const File from("huge");
  const File to("huge copy");
  ASSERT_EQ(ftruncate(from, 5120 * kMiB), 0);
  const ssize_t copied = copy_file_range(from, nullptr, to, nullptr, SSIZE_MAX, 0);
  EXPECT_GT(copied, 0);
  EXPECT_EQ(copied, to.status().st_size);
}

TEST(Syscalls, FallocatePunchesZeroesAndGrows) {
  const File file("holes", "0123456789");
  EXPECT_EQ(error_of(fallocate(file, FALLOC_FL_COLLAPSE_RANGE, 0, 4096)), EOPNOTSUPP);
  EXPECT_EQ(fallocate(file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 1, 2), 0);
  EXPECT_EQ(fallocate(file, FALLOC_FL_ZERO_RANGE, 8, 3), 0);
  EXPECT_EQ(fallocate(file, FALLOC_FL_KEEP_SIZE, 0, kMiB), 0);
  EXPECT_EQ(file.read(), std::string("0\0\00034567\0\0\0", 11));
  EXPECT_EQ(error_of(fallocate(file, 0, 0, kMiB * kMiB * 1024)), ENOSPC);
}

TEST(Syscalls, ACopyTakesDirtyPagesAndThenGoesItsOwnWay) {
  const File from("source", "original");
  const File to("target", "..");
  off_t from_offset = 0;
  off_t to_offset = 1;
  EXPECT_EQ(copy_file_range(from, &from_offset, to, &to_offset, kMiB, 0), 8);
  from.write(0, "ORIG");
  EXPECT_EQ(from.read() + to.read(), "ORIGinal.original");
}

TEST(Syscalls, MappedAppendedAndTruncatingWritesArrive) {
  const File file("mapped", "old contents");
  File("mapped", "ab", O_WRONLY | O_TRUNC).write(2, "c");
  File("mapped", "d", O_WRONLY | O_APPEND).write(0, "e");
  void* map = mmap(nullptr, 4096, PROT_WRITE, MAP_SHARED, file, 0);
  ASSERT_NE(map, MAP_FAILED);
  *static_cast<char*>(map) = 'A';
  EXPECT_EQ(munmap(map, 4096), 0);
  EXPECT_EQ(file.read(), "Abcde");
}

TEST(Syscalls, AListingShowsEachLastingNameOnceWhileTheDirectoryChanges) {
  const char* entries = std::getenv("MENDFS_ENTRIES");
  std::vector<int> seen(entries != nullptr ? std::stoul(entries) : 2000);
  const auto name = [](const char* kind, size_t i) { return "big/" + (kind + std::to_string(i)); };
  const auto make = [](const std::string& path) { return mknod(path.c_str(), S_IFREG | 0644, 0); };
  ASSERT_EQ(mkdir("big", 0755), 0);
  for (size_t i = 0; i < seen.size(); ++i) {
    ASSERT_EQ(make(name("k", i)), 0);
    ASSERT_EQ(i % 10 == 0 ? make(name("d", i)) : 0, 0);
  }
  const std::unique_ptr<DIR, int (*)(DIR*)> directory(opendir("big"), closedir);
  size_t step = 0;
  while (const dirent* entry = readdir(directory.get())) {
    if (entry->d_name[0] != 'k') continue;
    ++seen.at(std::stoul(entry->d_name + 1));
    if (step % 10 == 0) {
      ASSERT_EQ(unlink(name("d", step).c_str()), 0);
      ASSERT_EQ(make(name("n", step)) | make(name("r", step)), 0);
      ASSERT_EQ(rename(name("r", step).c_str(), name("k", step).c_str()), 0);
    }
    ++step;
  }
  EXPECT_TRUE(seen == std::vector<int>(seen.size(), 1));
}

class AsRoot : public testing::Test {
 protected:
  void SetUp() override {
    if (geteuid() != 0) GTEST_SKIP() << "needs root";
  }
  static void as_nobody(const std::function<void()>& call) {
    ASSERT_EQ(setegid(kNobody) | seteuid(kNobody), 0);
    call();
    ASSERT_EQ(seteuid(0) | setegid(0), 0);
  }
};

class Handle {
 public:
  explicit Handle(const char* path) {
    get()->handle_bytes = MAX_HANDLE_SZ;
    int mount = 0;
    EXPECT_EQ(name_to_handle_at(AT_FDCWD, path, get(), &mount, 0), 0);
  }
  int open() { return open_by_handle_at(AT_FDCWD, get(), O_RDONLY); }

 private:
  file_handle* get() { return reinterpret_cast<file_handle*>(bytes_.data()); }
  alignas(file_handle) std::array<char, sizeof(file_handle) + MAX_HANDLE_SZ> bytes_{};
};

TEST_F(AsRoot, HandlesOpenWhatTheKernelHasForgotten) {
  ASSERT_EQ(mkdir("export", 0755) | mkdir("export/dir", 0755), 0);
  File("export/dir/file").write(0, "exported");
  Handle file("export/dir/file");
  Handle directory("export/dir");
  ASSERT_EQ(rename("export", "moved"), 0);
  forget_inodes();
  EXPECT_EQ(File(file.open()).read(), "exported");
  EXPECT_EQ(unlinkat(File(directory.open()), "file", 0), 0);
  forget_inodes();
  EXPECT_EQ(error_of(file.open()), ESTALE);
}

TEST_F(AsRoot, ARenameMayLeaveAWhiteout) {
  const File file("upper", "text");
  ASSERT_EQ(renameat2(AT_FDCWD, "upper", AT_FDCWD, "raised", RENAME_WHITEOUT | RENAME_NOREPLACE),
            0);
  const struct stat left = File(open("upper", O_PATH)).status();
  EXPECT_EQ(left.st_mode, mode_t{S_IFCHR});
  EXPECT_EQ(left.st_rdev, 0U);
  EXPECT_EQ(File("raised").read(), "text");
}

TEST_F(AsRoot, AFlagStopsWhatIsAlreadyOpen) {
  const File other("source", "other");
  for (const int flag : {FS_IMMUTABLE_FL, FS_APPEND_FL}) {
    const File file("flagged", "text");
    ASSERT_EQ(fchmod(file, 04644), 0);
    auto* map = static_cast<char*>(mmap(nullptr, 4, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0));
    map[0] = 'n';
    ASSERT_EQ(set_flags(file, flag), 0);
    map[1] = '?';
    EXPECT_NE(msync(map, 4, MS_SYNC), 0);
    EXPECT_EQ(munmap(map, 4), 0);
    EXPECT_EQ(error_of(pwrite(file, "?", 1, 0)), EPERM);
    EXPECT_EQ(error_of(ftruncate(file, 0)), EPERM);
    EXPECT_EQ(error_of(fchown(file, kNobody, kNobody)), EPERM);
    EXPECT_EQ(error_of(fallocate(file, FALLOC_FL_ZERO_RANGE, 0, 9)), EPERM);
    off_t from = 0;
    EXPECT_EQ(error_of(copy_file_range(other, &from, file, nullptr, 1, 0)), EPERM);
    EXPECT_EQ(error_of(open("flagged", O_RDWR)), EPERM);
    EXPECT_EQ(error_of(open("flagged", O_WRONLY | O_APPEND | O_TRUNC)), EPERM);
    EXPECT_EQ(error_of(futimens(file, nullptr)), flag == FS_APPEND_FL ? 0 : EPERM);
    std::string text;
    std::ifstream("flagged") >> text;
    EXPECT_EQ(text, "next");
    EXPECT_EQ(file.status().st_mode & ALLPERMS, 04644U);
    EXPECT_EQ(set_flags(file, 0), 0);
  }
}

TEST_F(AsRoot, TheOwnerCannotClearAFlag) {
  const File file("owned");
  ASSERT_EQ(fchown(file, kNobody, kNobody), 0);
  EXPECT_EQ(set_flags(file, FS_SYNC_FL), EOPNOTSUPP);
  ASSERT_EQ(set_flags(file, FS_IMMUTABLE_FL), 0);
  as_nobody([&] {
    EXPECT_EQ(set_flags(file, 0), EPERM);
    int64_t none = 0;
    EXPECT_NE(ioctl(file, _IOW('f', 2, int32_t), &none), 0);
    EXPECT_NE(ioctl(file, _IOW('f', 2, int64_t), &none), 0);
  });
  EXPECT_EQ(error_of(unlink("owned")), EPERM);
  EXPECT_EQ(set_flags(file, 0), 0);
}

TEST_F(AsRoot, AnAclAdmitsAndShutsOut) {
  const File file("guarded");
  const auto attempt = [] {
    EXPECT_EQ(faccessat(AT_FDCWD, "guarded", W_OK, AT_EACCESS), 0);
    EXPECT_EQ(error_of(faccessat(AT_FDCWD, "guarded", R_OK, AT_EACCESS)), EACCES);
  };
  const std::string acl = acl_bytes(0664, kNobody, 2);
  ASSERT_EQ(fsetxattr(file, "system.posix_acl_access", acl.data(), acl.size(), 0), 0);
  EXPECT_EQ(file.status().st_mode & ALLPERMS, 0664U);
  as_nobody(attempt);
}

TEST_F(AsRoot, ChangingAFileTakesItsPrivileges) {
  const File file("privileged", "text");
  const std::array<uint32_t, 5> capabilities{htole32(0x02000000), htole32(1)};
  const std::vector<std::function<void()>> changes{
      [&] { file.write(0, "x"); }, [&] { EXPECT_EQ(ftruncate(file, 1), 0); },
      [&] { EXPECT_EQ(fallocate(file, 0, 0, 10), 0); },
      [&] {
        off_t from = 0;
        off_t to = 20;
        EXPECT_EQ(copy_file_range(file, &from, file, &to, 1, 0), 1);
      },
      [] { const File emptied("privileged", "", O_WRONLY | O_TRUNC); }};
  for (const auto& change : changes) {
    ASSERT_EQ(fchmod(file, 06777), 0);
    ASSERT_EQ(fsetxattr(file, "security.capability", &capabilities, sizeof capabilities, 0), 0);
    as_nobody(change);
    EXPECT_EQ(file.status().st_mode & ALLPERMS, 0777U);
    EXPECT_EQ(error_of(fgetxattr(file, "security.capability", nullptr, 0)), ENODATA);
  }
}

TEST_F(AsRoot, SetuidOutlastsRootsWriteButNoChangeOfOwner) {
  const File file("setuid");
  ASSERT_EQ(fchmod(file, 06755), 0);
  file.write(0, "x");
  as_nobody([&] { std::ignore = fchown(file, -1, -1); });
  EXPECT_EQ(file.status().st_mode & ALLPERMS, 06755U);
  ASSERT_EQ(fchown(file, kNobody, kNobody), 0);
  EXPECT_EQ(file.status().st_mode & ALLPERMS, 0755U);
}

// The working directory must be the root of the mount.
class WithSnapshots : public AsRoot {
 protected:
  static bool run(const std::string& command) {
    return std::system(command.c_str()) == 0;  // NOLINT(cert-env33-c, concurrency-mt-unsafe)
  }
  static void snapshot(const std::string& action, const std::string& name) {
    ASSERT_TRUE(run("\"$MENDFS\" snapshot " + action + " . " + name));
  }
};

TEST_F(WithSnapshots, MappedPagesGoIntoThemAndNotOntoRestoredFiles) {
  const File file("mapped-for-snapshots", "1");
  void* pages = mmap(nullptr, 1, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
  ASSERT_NE(pages, MAP_FAILED);
  volatile char& first = *static_cast<char*>(pages);
  first = '2';
  snapshot("create", "mapped");
  EXPECT_EQ(File(open(".snapshots/mapped/mapped-for-snapshots", O_RDONLY)).read(), "2");
  first = '3';
  snapshot("rollback", "mapped");
  EXPECT_EQ(char{first}, '2');
  EXPECT_EQ(munmap(pages, 1), 0);
  EXPECT_EQ(file.read(), "2");
}

TEST_F(WithSnapshots, HandlesAndHolesWorkUntilTheDelete) {
  ASSERT_EQ(mkdir("kept", 0755), 0);
  File("kept/sparse").write(kMiB, "end");
  snapshot("create", "handles");
  ASSERT_EQ(unlink("kept/sparse"), 0);
  Handle handle(".snapshots/handles/kept/sparse");
  Handle directory(".snapshots/handles/kept");
  forget_inodes();
  const auto root_lists_them = [] { return run("ls -A | grep -qxF .snapshots"); };
  EXPECT_FALSE(root_lists_them());
  EXPECT_EQ(faccessat(File(directory.open()), "../../handles/kept/sparse", R_OK, 0), 0);
  EXPECT_FALSE(root_lists_them());
  EXPECT_FALSE(root_lists_them());
  EXPECT_EQ(File(handle.open()).read(kMiB), "end");
  if (kernel_is_at_least(6, 16)) {
    EXPECT_EQ(lseek(File(handle.open()), 0, SEEK_DATA), kMiB);
  }
  snapshot("delete", "handles");
  EXPECT_EQ(error_of(handle.open()), ESTALE);
}

}  // namespace
}  // namespace mendfs
