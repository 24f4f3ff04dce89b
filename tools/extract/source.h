#pragma once

#include <map>
#include <memory>
#include <optional>
#include <string>

#include "fs/tree/tree.h"

namespace mendfs {

// A file, directory or other node that `extract` copies. Failures are Errors.
class Source {
 public:
  virtual ~Source() = default;
  [[nodiscard]] virtual Attributes attributes() const = 0;
  [[nodiscard]] virtual std::map<std::string, std::string> xattrs() const = 0;
  [[nodiscard]] virtual std::string link_target() const = 0;

  // Lists a directory, "." and ".." included. Empty at the end.
  virtual std::optional<std::string> next_name() = 0;
  [[nodiscard]] virtual std::unique_ptr<Source> open(const std::string& name) const = 0;

  // As in Tree.
  [[nodiscard]] virtual std::optional<FileRange> next_data(uint64_t offset) const = 0;
  [[nodiscard]] virtual size_t read(uint64_t offset, MutableBytes into) const = 0;
};

// The root of an unmounted pool or of one of its snapshots, and a directory of a mounted one.
std::unique_ptr<Source> tree_source(const Tree& tree, InodeId root = kRootInode);
std::unique_ptr<Source> mounted_source(const std::string& mountpoint);

}  // namespace mendfs
