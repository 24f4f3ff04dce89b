#include "tests/sim/model.h"

#include <sys/stat.h>

#include <algorithm>

#include "fs/tree/history/snapshots.h"

namespace mendfs {
namespace {

ModelFile read_file(const Tree& tree, const Attributes& attributes) {
  const InodeId id = attributes.id;
  ModelFile file{raw(id), attributes.mode};
  if (S_ISREG(file.mode)) {
    file.bytes = std::make_shared<std::string>(read_range(tree, id, {0, attributes.size + 1}));
  } else if (S_ISLNK(file.mode)) {
    file.bytes = std::make_shared<std::string>(tree.read_link(id));
  }
  for (const std::string& name : tree.list_xattrs(id)) {
    file.xattrs[name] = tree.get_xattr(id, name).value_or("(listed, but absent)");
  }
  return file;
}

void read_directory(const Tree& tree, InodeId id, const std::string& path, Model& model) {
  for (const ListedEntry& entry : tree.list(id, 0, 10000)) {
    if (entry.name == "." || entry.name == "..") continue;
    const std::string child = path + "/" + entry.name;
    insist(model.emplace(child, read_file(tree, entry.attributes)).second, "{} is listed twice",
           child);
    if (S_ISDIR(entry.attributes.mode)) read_directory(tree, entry.attributes.id, child, model);
  }
}

std::string difference(const ModelFile& expected, const ModelFile& found) {
  if (expected.mode != found.mode) {
    return fmt::format("has mode {:o}, not {:o}", found.mode, expected.mode);
  }
  if (expected.xattrs != found.xattrs) return "has other xattrs";
  const std::string& right = *expected.bytes;
  const std::string& bytes = *found.bytes;
  if (right == bytes) return "";
  if (right.size() != bytes.size()) {
    return fmt::format("has {} bytes, not {}", bytes.size(), right.size());
  }
  const auto wrong = std::mismatch(right.begin(), right.end(), bytes.begin()).first;
  return fmt::format("differs at byte {}", wrong - right.begin());
}

}  // namespace

std::string read_range(const Tree& tree, InodeId id, FileRange range) {
  std::string bytes(range.length, '?');
  const MutableBytes into{reinterpret_cast<uint8_t*>(bytes.data()), bytes.size()};
  bytes.resize(tree.read(id, range.offset, into));
  return bytes;
}

Model read_model(const Tree& tree, InodeId root) {
  Model model;
  read_directory(tree, root, "", model);
  if (root != kRootInode) return model;
  for (const Snapshot& snapshot : tree.snapshots().list()) {
    const InodeId top = root_of(snapshot.number);
    model[kSnapshotsPath + snapshot.name] = {raw(top), S_IFDIR};
    read_directory(tree, top, kSnapshotsPath + snapshot.name, model);
  }
  return model;
}

std::string difference(const Model& expected, const Model& found) {
  for (const auto& [path, file] : found) {
    if (!expected.contains(path)) return path + " should not exist";
  }
  std::map<uint64_t, std::string> expected_first_name;
  std::map<uint64_t, std::string> found_first_name;
  for (const auto& [path, file] : expected) {
    const auto other = found.find(path);
    if (other == found.end()) return path + " is missing";
    const std::string what = difference(file, other->second);
    if (!what.empty()) return fmt::format("{} {}", path, what);
    if (expected_first_name.emplace(file.identity, path).first->second !=
        found_first_name.emplace(other->second.identity, path).first->second) {
      return path + " has other hard links";
    }
  }
  return "";
}

}  // namespace mendfs
