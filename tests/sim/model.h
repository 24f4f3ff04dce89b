#pragma once

#include <map>
#include <memory>
#include <stdexcept>
#include <string>

#include "base/error.h"
#include "fs/tree/tree.h"

namespace mendfs {

// A broken promise. It is no Error, so that nothing mistakes it for an injected fault.
class Violation : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

template <typename... Args>
void insist(bool holds, fmt::format_string<Args...> format, Args&&... args) {
  if (!holds) throw Violation(fmt::format(format, std::forward<Args>(args)...));
}

struct ModelFile {
  uint64_t identity = 0;  // Equal for the names of one file.
  uint32_t mode = 0;
  // The contents, or a link's target. Shared, so that copying a model is cheap.
  std::shared_ptr<const std::string> bytes = std::make_shared<std::string>();
  std::map<std::string, std::string> xattrs;
};

// What a directory should hold, by path: "/a/b". The directory itself is not listed.
using Model = std::map<std::string, ModelFile>;

constexpr const char* kSnapshotsPath = "/.snapshots/";

inline std::string parent_of(const std::string& path) { return path.substr(0, path.rfind('/')); }
inline std::string name_of(const std::string& path) { return path.substr(path.rfind('/') + 1); }

std::string read_range(const Tree& tree, InodeId id, FileRange range);
// Reads all that is below `root`, and for the pool's root its snapshots too.
Model read_model(const Tree& tree, InodeId root);
// The first difference, or "" if there is none.
std::string difference(const Model& expected, const Model& found);

}  // namespace mendfs
