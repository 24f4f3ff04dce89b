#include "tools/extract/source.h"

#include <dirent.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <linux/limits.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/xattr.h>

#include <cerrno>

#include "base/descriptor.h"
#include "base/error.h"
#include "tools/print/words.h"

namespace mendfs {
namespace {

class TreeSource final : public Source {
 public:
  TreeSource(const Tree& tree, const Attributes& attributes) : tree_(tree), node_(attributes) {}

  [[nodiscard]] Attributes attributes() const override { return node_; }

  [[nodiscard]] std::map<std::string, std::string> xattrs() const override {
    std::map<std::string, std::string> all;
    for (const std::string& name : tree_.list_xattrs(node_.id)) {
      all[name] = tree_.get_xattr(node_.id, name).value_or("");
    }
    return all;
  }

  [[nodiscard]] std::string link_target() const override { return tree_.read_link(node_.id); }

  std::optional<std::string> next_name() override {
    if (next_ == page_.size()) {
      page_ = tree_.list(node_.id, page_.empty() ? 0 : page_.back().cookie, kPageEntries,
                         Detail::names);
      next_ = 0;
    }
    if (page_.empty()) return std::nullopt;
    return page_[next_++].name;
  }

  [[nodiscard]] std::unique_ptr<Source> open(const std::string& name) const override {
    const auto child = tree_.lookup(node_.id, name);
    if (!child) fail(EIO, "it is listed, but has no inode");
    return std::make_unique<TreeSource>(tree_, *child);
  }

  [[nodiscard]] std::optional<FileRange> next_data(uint64_t offset) const override {
    return tree_.next_data(node_.id, offset);
  }

  [[nodiscard]] size_t read(uint64_t offset, MutableBytes into) const override {
    return tree_.read(node_.id, offset, into);
  }

 private:
  static constexpr size_t kPageEntries = 256;
  const Tree& tree_;
  Attributes node_;
  std::vector<ListedEntry> page_;
  size_t next_ = 0;
};

template <typename Signed>
std::make_unsigned_t<Signed> checked(Signed result, const char* what) {
  if (result < 0) fail_errno(what);
  return static_cast<std::make_unsigned_t<Signed>>(result);
}

Timestamp time_of(const timespec& time) {
  return {time.tv_sec, static_cast<uint32_t>(time.tv_nsec)};
}

// Holds the node by descriptor, so that a rename on the live mount cannot lead out of it.
class MountedSource final : public Source {
 public:
  MountedSource(int directory, const std::string& name)
      : fd_(::openat(directory, name.c_str(), O_PATH | O_NOFOLLOW | O_CLOEXEC)) {
    if (!fd_ || ::fstat(fd_.get(), &status_) != 0) fail_errno("cannot open " + name);
    if (!S_ISREG(status_.st_mode) && !S_ISDIR(status_.st_mode)) return;
    Descriptor opened(::open(path().c_str(), O_RDONLY | O_CLOEXEC));
    if (!opened) fail_errno("cannot open " + name);
    fd_ = std::move(opened);
    // The daemon of an older release has none.
    if (::ioctl(fd_.get(), FS_IOC_GETFLAGS, &flags_) != 0) flags_ = 0;
  }

  [[nodiscard]] Attributes attributes() const override {
    return {.id = InodeId{status_.st_ino},
            .mode = status_.st_mode,
            .links = static_cast<uint32_t>(status_.st_nlink),
            .uid = status_.st_uid,
            .gid = status_.st_gid,
            .device = status_.st_rdev,
            .size = static_cast<uint64_t>(status_.st_size),
            .atime = time_of(status_.st_atim),
            .mtime = time_of(status_.st_mtim),
            .flags = flags_};
  }

  [[nodiscard]] std::map<std::string, std::string> xattrs() const override {
    std::map<std::string, std::string> all;
    std::string buffer(XATTR_SIZE_MAX, '\0');
    const size_t listed = checked(::listxattr(path().c_str(), buffer.data(), buffer.size()),
                                  "cannot list its xattrs");
    for (const std::string& name : split(buffer.substr(0, listed), '\0')) {
      const ssize_t size = ::getxattr(path().c_str(), name.c_str(), buffer.data(), buffer.size());
      all[name] = buffer.substr(0, checked(size, "cannot read an xattr"));
    }
    return all;
  }

  [[nodiscard]] std::string link_target() const override {
    std::string target(PATH_MAX, '\0');
    target.resize(
        checked(::readlinkat(fd_.get(), "", target.data(), target.size()), "cannot read the link"));
    return target;
  }

  std::optional<std::string> next_name() override {
    if (!listing_) listing_.reset(::opendir(path().c_str()));
    if (!listing_) fail_errno("cannot list it");
    errno = 0;
    const dirent* entry = ::readdir(listing_.get());
    if (entry != nullptr) return std::string(&entry->d_name[0]);
    if (errno != 0) fail_errno("cannot list it");
    return std::nullopt;
  }

  [[nodiscard]] std::unique_ptr<Source> open(const std::string& name) const override {
    auto child = std::make_unique<MountedSource>(fd_.get(), name);
    if (child->status_.st_dev != status_.st_dev) fail(EXDEV, "another filesystem is mounted on it");
    return child;
  }

  [[nodiscard]] std::optional<FileRange> next_data(uint64_t offset) const override {
    const off_t start = ::lseek(fd_.get(), static_cast<off_t>(offset), SEEK_DATA);
    if (start < 0 && errno == ENXIO) return std::nullopt;
    const uint64_t from = checked(start, "cannot seek");
    return FileRange{from, checked(::lseek(fd_.get(), start, SEEK_HOLE), "cannot seek") - from};
  }

  [[nodiscard]] size_t read(uint64_t offset, MutableBytes into) const override {
    size_t done = 0;
    for (size_t got = 1; got > 0 && done < into.size(); done += got) {
      const auto at = static_cast<off_t>(offset + done);
      got = checked(::pread(fd_.get(), &into[done], into.size() - done, at), "cannot read");
    }
    return done;
  }

 private:
  [[nodiscard]] std::string path() const { return fmt::format("/proc/self/fd/{}", fd_.get()); }

  Descriptor fd_;
  struct stat status_ {};
  uint32_t flags_ = 0;
  std::unique_ptr<DIR, int (*)(DIR*)> listing_{nullptr, ::closedir};
};

}  // namespace

std::unique_ptr<Source> tree_source(const Tree& tree, InodeId root) {
  return std::make_unique<TreeSource>(tree, tree.attributes(root));
}

std::unique_ptr<Source> mounted_source(const std::string& mountpoint) {
  return std::make_unique<MountedSource>(AT_FDCWD, mountpoint);
}

}  // namespace mendfs
