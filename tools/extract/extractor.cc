#include "tools/extract/extractor.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/xattr.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstdio>
#include <map>
#include <random>
#include <system_error>

#include "base/descriptor.h"
#include "base/error.h"
#include "base/log.h"

// Every name is created anew, relative to a directory that stays private until it is complete. So
// nothing in the pool, and no other user, can lead a write out of the target.

namespace mendfs {
namespace {

constexpr size_t kCopyBytes = kMiB;
constexpr size_t kRetryBytes = 16 * kKiB;
constexpr const char* kAccessAcl = "system.posix_acl_access";

// The target's failures, as opposed to the pool's, which are Errors.
void must(bool succeeded, const char* what) {
  if (!succeeded) throw std::system_error(errno, std::generic_category(), what);
}

Descriptor open_directory(int parent, const std::string& name) {
  Descriptor fd(::openat(parent, name.c_str(), O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC));
  must(static_cast<bool>(fd), "cannot open the directory");
  return fd;
}

Descriptor make_directory(int parent, const std::string& name) {
  // The root of a fresh filesystem has this one.
  must(::mkdirat(parent, name.c_str(), 0700) == 0 || (errno == EEXIST && name == "lost+found"),
       "cannot make the directory");
  return open_directory(parent, name);
}

void write_all(int fd, uint64_t offset, Bytes data) {
  while (!data.empty()) {
    const ssize_t written = ::pwrite(fd, data.data(), data.size(), static_cast<off_t>(offset));
    must(written > 0, "cannot write");
    data = data.subspan(static_cast<size_t>(written));
    offset += static_cast<size_t>(written);
  }
}

// False if the owner, an xattr or the mode could not be kept.
bool copy_attributes(const Source& source, int directory, const std::string& name) {
  const Attributes node = source.attributes();
  const bool owned =
      ::fchownat(directory, name.c_str(), node.uid, node.gid, AT_SYMLINK_NOFOLLOW) == 0;
  bool exact = owned;
  const std::string path = fmt::format("/proc/self/fd/{}/{}", directory, name);
  // The access ACL goes last, since it may take away the right to set the others.
  const std::map<std::string, std::string> xattrs = source.xattrs();
  for (const bool last : {false, true}) {
    for (const auto& [key, value] : xattrs) {
      if ((key == kAccessAcl) != last) continue;
      exact &= ::lsetxattr(path.c_str(), key.c_str(), value.data(), value.size(), 0) == 0;
    }
  }
  // Under another owner, a setuid program would grant other rights than it did.
  const mode_t mode = node.mode & (owned ? 07777 : 01777);
  if (!S_ISLNK(node.mode)) exact &= ::fchmodat(directory, name.c_str(), mode, 0) == 0;
  const std::array<timespec, 2> times = {to_timespec(node.atime), to_timespec(node.mtime)};
  return ::utimensat(directory, name.c_str(), times.data(), AT_SYMLINK_NOFOLLOW) == 0 && exact;
}

// Nothing else can be done to a file after this. False if they could not be kept.
bool add_flags(int file, uint32_t flags) {
  uint32_t all = 0;
  if (::ioctl(file, FS_IOC_GETFLAGS, &all) != 0) return flags == kNoCompression;
  all |= flags;
  if (::ioctl(file, FS_IOC_SETFLAGS, &all) == 0) return true;
  // A filesystem that does not know this one does not compress.
  all &= ~kNoCompression;
  return (flags & kNoCompression) != 0 && ::ioctl(file, FS_IOC_SETFLAGS, &all) == 0;
}

Descriptor open_for_flags(int directory, const std::string& name) {
  return Descriptor(::openat(directory, name.c_str(), O_RDONLY | O_NOFOLLOW | O_CLOEXEC));
}

bool copy_flags(const Source& source, int directory, const std::string& name) {
  const uint32_t flags = source.attributes().flags & kKnownFlags;
  return flags == 0 || add_flags(open_for_flags(directory, name).get(), flags);
}

// Keeps one link to each file that has several, so that the later names need no path to the first.
class LinkStore {
 public:
  explicit LinkStore(int root)
      : root_(root),
        name_(fmt::format(".mendfs-links-{:08x}", std::random_device()())),
        directory_(make_directory(root, name_)) {}
  ~LinkStore() {
    release();
    ::unlinkat(root_, name_.c_str(), AT_REMOVEDIR);
  }

  // If true, release() sets the file's flags, which would forbid further links.
  bool keep(const Attributes& node, int directory, const std::string& name) {
    return ::linkat(directory, name.c_str(), directory_.get(), key(node.id).c_str(), 0) == 0 &&
           kept_.emplace(node.id, node.flags & kKnownFlags).second;
  }
  // Returns the number of files whose flags could not be kept.
  uint64_t release() {
    uint64_t inexact = 0;
    for (const auto& [id, flags] : kept_) {
      const Descriptor file = flags != 0 ? open_for_flags(directory_.get(), key(id)) : Descriptor();
      ::unlinkat(directory_.get(), key(id).c_str(), 0);
      if (flags != 0 && !add_flags(file.get(), flags)) ++inexact;
    }
    kept_.clear();
    return inexact;
  }
  // False if the file has to be copied.
  [[nodiscard]] bool link(InodeId id, int directory, const std::string& name) const {
    return kept_.contains(id) &&
           ::linkat(directory_.get(), key(id).c_str(), directory, name.c_str(), 0) == 0;
  }

 private:
  static std::string key(InodeId id) { return std::to_string(raw(id)); }
  int root_;
  std::string name_;
  Descriptor directory_;
  std::map<InodeId, uint32_t> kept_;  // With their flags.
};

class Extractor {
 public:
  explicit Extractor(std::function<void(uint64_t)> progress) : progress_(std::move(progress)) {}

  Extracted run(std::unique_ptr<Source> root, const std::string& target) {
    const Descriptor top = open_directory(AT_FDCWD, target);
    const bool is_private = ::fchmod(top.get(), 0700) == 0;
    if (!is_private) log_warning("{} is not ours, so it keeps its own owner and mode", target);
    links_ = std::make_unique<LinkStore>(top.get());
    levels_.push_back({std::move(root), open_directory(top.get(), "."), ""});
    try {
      while (!levels_.empty()) step();
    } catch (...) {
      links_.reset();
      throw;
    }
    must(::syncfs(top.get()) == 0, "cannot sync the copy");
    return std::move(result_);
  }

 private:
  struct Level {
    std::unique_ptr<Source> source;
    Descriptor target;
    std::string name;
  };

  // Copies one name, or finishes the directory. A loop, since a tree may be deeper than the stack.
  void step() {
    std::optional<std::string> name;
    attempt("", [&] { name = levels_.back().source->next_name(); });
    if (name) {
      if (*name != "." && *name != "..") attempt(*name, [&] { copy(*name); });
      return;
    }
    if (levels_.size() == 1) {
      result_.inexact_files += links_->release();
      links_.reset();
    }
    attempt("", [&] { finish_directory(); });
    levels_.pop_back();
  }

  // Through the parent where there is one: the new mode may forbid looking up ".".
  void finish_directory() {
    const bool is_root = levels_.size() == 1;
    const Level& level = levels_.back();
    const int parent = (is_root ? level : levels_[levels_.size() - 2]).target.get();
    const std::string name = is_root ? "." : level.name;
    const bool exact = copy_attributes(*level.source, parent, name);
    if (!copy_flags(*level.source, parent, name) || !exact) ++result_.inexact_files;
  }

  void attempt(const std::string& name, const std::function<void()>& work) {
    try {
      work();
    } catch (const Error& error) {
      log_warning("{}: {}", path_of(name), error.what());
      (error.code() == EIO ? result_.lost_files : result_.failed_files).push_back(path_of(name));
    } catch (const std::system_error& error) {
      const int code = error.code().value();
      if (code == ENOSPC || code == EDQUOT || code == EROFS || code == EIO) {
        fail(code, "stopped at {}: {}", path_of(name), error.what());
      }
      log_warning("{}: {}", path_of(name), error.what());
      result_.failed_files.push_back(path_of(name));
    }
  }

  [[nodiscard]] std::string path_of(const std::string& name) const {
    std::string path;
    for (const Level& level : levels_) {
      if (!level.name.empty()) path += "/" + level.name;
    }
    return name.empty() && !path.empty() ? path : path + "/" + name;
  }

  void copy(const std::string& name) {
    if (name.empty() || name.find_first_of(std::string_view("/\0", 2)) != std::string::npos)
      fail(EIO, "not a valid name");
    std::unique_ptr<Source> source = levels_.back().source->open(name);
    const Attributes node = source->attributes();
    const int directory = levels_.back().target.get();
    if (S_ISDIR(node.mode)) {
      const auto same = [&](const Level& level) {
        return level.source->attributes().id == node.id;
      };
      if (std::ranges::any_of(levels_, same)) fail(EIO, "the directory contains itself");
      levels_.push_back({std::move(source), make_directory(directory, name), name});
    } else if (!links_->link(node.id, directory, name)) {
      make_node(*source, directory, name);
      const bool kept = node.links > 1 && links_->keep(node, directory, name);
      const bool exact = copy_attributes(*source, directory, name);
      if (!(kept || copy_flags(*source, directory, name)) || !exact) ++result_.inexact_files;
    }
    ++result_.files;
  }

  void make_node(const Source& source, int directory, const std::string& name) {
    const Attributes node = source.attributes();
    if (S_ISREG(node.mode)) {
      make_file(source, directory, name);
    } else if (S_ISLNK(node.mode)) {
      must(::symlinkat(source.link_target().c_str(), directory, name.c_str()) == 0,
           "cannot make the link");
    } else {
      must(::mknodat(directory, name.c_str(), (node.mode & S_IFMT) | 0600, node.device) == 0,
           "cannot make the node");
    }
  }

  // A file that is not whole never stays under its own name.
  void make_file(const Source& source, int directory, const std::string& name) {
    const Descriptor file(
        ::openat(directory, name.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600));
    must(static_cast<bool>(file), "cannot create the file");
    uint64_t lost_bytes = 0;
    try {
      lost_bytes = copy_contents(source, file.get());
    } catch (...) {
      ::unlinkat(directory, name.c_str(), 0);
      throw;
    }
    if (lost_bytes == 0) return;
    const std::string partial =
        name.substr(0, kMaxNameBytes - std::string_view(kPartialSuffix).size()) + kPartialSuffix;
    const bool kept = ::faccessat(directory, partial.c_str(), F_OK, AT_SYMLINK_NOFOLLOW) != 0 &&
                      ::renameat(directory, name.c_str(), directory, partial.c_str()) == 0;
    if (!kept) ::unlinkat(directory, name.c_str(), 0);
    fail(EIO, "{} bytes are unreadable{}", lost_bytes, kept ? "; the rest is in " + partial : "");
  }

  // Returns how many bytes could not be read.
  uint64_t copy_contents(const Source& source, int file) {
    const uint64_t size = source.attributes().size;
    uint64_t lost_bytes = 0;
    for (uint64_t offset = 0; offset < size;) {
      const std::optional<FileRange> run = source.next_data(offset);
      if (!run || run->length == 0) break;
      const uint64_t end = std::min(run->offset + run->length, size);
      for (offset = run->offset; offset < end;) {
        const FileRange range = {offset, std::min<uint64_t>(end - offset, kCopyBytes)};
        if (!copy_range(source, file, range)) lost_bytes += copy_around_damage(source, file, range);
        offset += range.length;
      }
    }
    must(::ftruncate(file, static_cast<off_t>(size)) == 0, "cannot set the size");
    return lost_bytes;
  }

  uint64_t copy_around_damage(const Source& source, int file, FileRange range) {
    uint64_t lost_bytes = 0;
    for (uint64_t done = 0; done < range.length; done += kRetryBytes) {
      const FileRange part = {range.offset + done,
                              std::min<uint64_t>(range.length - done, kRetryBytes)};
      if (!copy_range(source, file, part)) lost_bytes += part.length;
    }
    return lost_bytes;
  }

  // False if the pool cannot give the range.
  bool copy_range(const Source& source, int file, FileRange range) {
    size_t length = 0;
    try {
      length = source.read(range.offset, buffer_.span().first(range.length));
    } catch (const Error& error) {
      if (error.code() != EIO) throw;
      return false;
    }
    write_all(file, range.offset, buffer_.span().first(length));
    result_.bytes += length;
    progress_(result_.bytes);
    return true;
  }

  std::function<void(uint64_t)> progress_;
  Buffer buffer_{kCopyBytes};
  std::unique_ptr<LinkStore> links_;
  std::vector<Level> levels_;
  Extracted result_;
};

}  // namespace

Extracted extract_tree(std::unique_ptr<Source> root, const std::string& target,
                       const std::function<void(uint64_t)>& progress) {
  return Extractor(progress).run(std::move(root), target);
}

}  // namespace mendfs
