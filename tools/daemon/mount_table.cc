#include "tools/daemon/mount_table.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include <algorithm>
#include <cerrno>
#include <climits>
#include <cstdlib>
#include <fstream>

#include "base/error.h"
#include "fs/bucket/address.h"
#include "fs/disk/drives.h"
#include "fs/disk/remote.h"
#include "tools/print/words.h"

namespace mendfs {
namespace {

struct TableLine {
  Mount mount;
  bool is_pool = false;
};

// The kernel writes a space, tab, newline or backslash as \ooo.
std::string unescape(const std::string& field) {
  std::string text;
  for (size_t i = 0; i < field.size(); ++i) {
    if (field[i] == '\\' && i + 3 < field.size()) {
      text += static_cast<char>(std::strtol(field.substr(i + 1, 3).c_str(), nullptr, 8));
      i += 3;
    } else {
      text += field[i];
    }
  }
  return text;
}

// The format is that of proc(5): ID PARENT DEVICE ROOT PATH OPTIONS [TAG...] - TYPE SOURCE OPTIONS.
std::vector<TableLine> read_table() {
  constexpr std::string_view kUser = "user_id=";
  std::vector<TableLine> lines;
  std::ifstream table("/proc/self/mountinfo");
  for (std::string text; std::getline(table, text);) {
    const std::vector<std::string> fields = split(text, ' ');
    const auto dash = std::ranges::find(fields, "-");
    if (fields.size() < 6 || fields.end() - dash < 3) continue;
    TableLine line{.mount = {.path = unescape(fields[4]), .id = fields[2] + " " + dash[2]},
                   .is_pool = dash[1] == "fuse.mendfs" || dash[1] == "fuseblk.mendfs"};
    line.mount.options = split(fields[5] + "," + fields.back(), ',');
    std::erase(line.mount.options, "rw");
    for (const std::string& option : line.mount.options) {
      if (!option.starts_with(kUser)) continue;
      line.mount.user = static_cast<uid_t>(std::strtoul(&option[kUser.size()], nullptr, 10));
    }
    lines.push_back(std::move(line));
  }
  return lines;
}

bool path_exists(const std::string& path) {
  struct stat status {};
  return ::stat(path.c_str(), &status) == 0;
}

// Splits at every colon that is neither escaped nor that of s3://.
std::vector<std::string> split_at_colons(const std::string& list) {
  std::vector<std::string> parts(1);
  for (size_t at = 0; at < list.size(); ++at) {
    const char letter = list[at];
    std::string& part = parts.back();
    if (letter != ':' || is_bucket(part + list.substr(at, 3)) != is_bucket(part)) {
      part += letter;
    } else if (part.ends_with('\\') && !path_exists(part)) {
      part.back() = ':';
    } else {
      parts.emplace_back();
    }
  }
  std::erase(parts, "");
  return parts;
}

}  // namespace

std::optional<Mount> find_mount(const std::string& path) {
  std::optional<Mount> found;
  for (const TableLine& line : read_table()) {
    if (line.mount.path != path) continue;
    found = line.is_pool ? std::optional(line.mount) : std::nullopt;
  }
  return found;
}

bool is_still_mounted(const std::string& mount_id) {
  return std::ranges::any_of(read_table(), [&](const TableLine& line) {
    return line.is_pool && line.mount.id == mount_id;
  });
}

bool is_stored_in(const std::string& path, const std::string& mount_id) {
  constexpr int kDeepestImage = 8;
  if (is_bucket(path)) return false;
  std::set<std::string> paths = {path};
  for (int depth = 0; depth < kDeepestImage; ++depth) {
    for (std::filesystem::path at : std::exchange(paths, {})) {
      // Asking for no field, this needs neither the daemon nor access to its mount.
      struct statx status {};
      while (::statx(AT_FDCWD, at.c_str(), AT_STATX_DONT_SYNC, 0, &status) != 0 &&
             at.has_relative_path()) {
        at = at.parent_path();
      }
      if (mount_id.starts_with(fmt::format("{}:{} ", status.stx_dev_major, status.stx_dev_minor))) {
        return true;
      }
      paths.merge(drives_under(makedev(status.stx_dev_major, status.stx_dev_minor)).images);
    }
  }
  return false;
}

std::string canonical_path(std::string path) {
  if (path.empty()) fail(EINVAL, "a path is empty");
  if (is_bucket(path)) return BucketAddress::parse(path).text();
  while (path.size() > 1 && path.back() == '/') path.pop_back();
  std::string resolved(PATH_MAX, '\0');
  if (::realpath(path.c_str(), resolved.data()) != nullptr) {
    return resolved.substr(0, resolved.find('\0'));
  }
  if (path == "." || path == "/") fail_errno("cannot find the working directory");
  const size_t slash = path.rfind('/');
  const std::string parent =
      canonical_path(slash == std::string::npos ? "." : path.substr(0, slash + 1));
  return (parent == "/" ? "/" : parent + "/") + path.substr(slash + 1);
}

bool is_within(const std::string& path, const std::string& directory) {
  return directory == "/" || (path + "/").starts_with(directory + "/");
}

std::vector<std::string> split_members(const std::vector<std::string>& arguments) {
  std::vector<std::string> members;
  for (const std::string& argument : arguments) {
    if (argument.find(':') == std::string::npos || path_exists(argument)) {
      members.push_back(argument);
      continue;
    }
    const std::vector<std::string> parts = split_at_colons(argument);
    for (size_t i = 0; i < parts.size(); ++i) {
      // After a bucket that may be a port or a secret, which must not be taken for a directory.
      const bool continues =
          i > 0 && !parts[i].starts_with('/') && !is_bucket(parts[i]) &&
          (members.back().starts_with('/') || is_bucket(members.back())) &&
          (!path_exists(parts[i]) || path_exists(members.back() + ":" + parts[i]));
      if (continues) {
        (members.back() += ':') += parts[i];
      } else {
        members.push_back(parts[i]);
      }
    }
  }
  if (members.empty()) fail(EINVAL, "no directory is named");
  for (const std::string& member : members) {
    if (is_bucket(member)) (void)BucketAddress::parse(member);
  }
  return members;
}

std::string join_members(const std::vector<std::string>& members) {
  std::string list;
  for (const std::string& member : members) {
    if (!list.empty()) list += ':';
    for (const char letter : member) {
      if (letter == ':' && !is_bucket(member)) list += '\\';
      list += letter;
    }
  }
  return list;
}

}  // namespace mendfs
