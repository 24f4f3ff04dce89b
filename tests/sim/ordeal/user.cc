#include "tests/sim/ordeal/user.h"

#include <sys/stat.h>

#include <cerrno>

#include "fs/tree/history/snapshots.h"
#include "tests/sim/simulation.h"

namespace mendfs {
namespace {

constexpr uint64_t kMostWriteBytes = 64 * kKiB;
constexpr uint64_t kDirectories = 3;

InodeId find(const Tree& tree, const std::string& path) {
  if (path.empty()) return kRootInode;
  const auto found = tree.lookup(find(tree, parent_of(path)), name_of(path));
  if (!found) throw Violation(path + " is missing");
  return found->id;
}

void change(Chronicle::File& file, std::optional<std::string> bytes,
            const std::function<void()>& operation) {
  file.versions.push_back({bytes ? std::make_shared<Contents>(Contents{*bytes}) : nullptr});
  file.certain = false;
  operation();
  file.certain = true;
}

}  // namespace

User::File& User::file_at(const std::string& path) { return chronicle_.files.at(name_of(path)); }

std::string User::pick() {
  std::vector<std::string> paths;
  for (const auto& [name, file] : chronicle_.files) {
    if (file.certain && file.last()) paths.push_back(file.path);
  }
  return paths.empty() ? "" : dice_.pick(paths);
}

void User::use_snapshots(Tree& tree) {
  const std::vector<Snapshot> all = tree.snapshots().list();
  if (all.size() > 1) return delete_snapshot(tree, dice_.pick(all).name);
  const std::string name = fmt::format("s{}", ++names_made_);
  trace("take the snapshot " + name);
  chronicle_.note_snapshot(name);
  tree.snapshots().create(name);
}

void User::delete_snapshot(Tree& tree, const std::string& name) {
  trace("delete the snapshot " + name);
  chronicle_.moments[name].deleted = true;
  tree.snapshots().remove(name);
}

void User::step(Tree& tree) {
  if (takes_snapshots_ && dice_.one_in(8)) return use_snapshots(tree);
  const std::string path = pick();
  const uint64_t roll = dice_.below(100);
  if (path.empty() || roll < 25) return create(tree, dice_.spread(kMostWriteBytes));
  File& file = file_at(path);
  const uint64_t size = file.last()->bytes.size();
  if (roll < 55) return write(tree, file, {dice_.below(size + 1), dice_.spread(kMostWriteBytes)});
  if (roll < 62) return truncate(tree, file);
  if (roll < 70) return move(tree, file);
  if (roll < 85) return remove(tree, path);
  trace("read " + path);
  const std::string bytes = read_range(tree, find(tree, path), {0, size + 1});
  insist(file.last()->fits({bytes}), "a read of {} returned other bytes", path);
}

InodeId User::pick_directory(Tree& tree, std::string& path) {
  const std::string name = fmt::format("d{}", dice_.below(kDirectories));
  path = "/" + name;
  const auto found = tree.lookup(kRootInode, name);
  return found ? found->id : tree.make(kRootInode, name, {.mode = S_IFDIR | 0777}).id;
}

void User::create(Tree& tree, uint64_t bytes) {
  std::string path;
  const InodeId directory = pick_directory(tree, path);
  const std::string name = fmt::format("f{}", ++names_made_);
  File& file = chronicle_.files[name];
  file.path = path + "/" + name;
  change(file, "", [&] { tree.make(directory, name, {.mode = S_IFREG | 0666}); });
  write(tree, file, {0, bytes});
}

void User::write(Tree& tree, File& file, FileRange range) {
  trace(fmt::format("write {} {}+{}", file.path, range.offset, range.length));
  const std::string data = dice_.contents(range.length);
  const InodeId id = find(tree, file.path);
  change(file, std::string(file.last()->bytes).replace(range.offset, data.size(), data),
         [&] { tree.write(id, range.offset, as_bytes(data)); });
}

void User::truncate(Tree& tree, File& file) {
  const uint64_t size = dice_.below(file.last()->bytes.size() + 1);
  trace(fmt::format("truncate {} {}", file.path, size));
  const InodeId id = find(tree, file.path);
  change(file, file.last()->bytes.substr(0, size),
         [&] { tree.set_attributes(id, {.size = size}); });
}

void User::move(Tree& tree, File& file) {
  std::string path;
  const InodeId from = find(tree, parent_of(file.path));
  const InodeId to = pick_directory(tree, path);
  const std::string name = name_of(file.path);
  trace(fmt::format("move {} to {}", file.path, path));
  file.moved = true;
  change(file, file.last()->bytes, [&] { tree.rename(from, name, to, name); });
  file.path = path + "/" + name;
}

void User::remove(Tree& tree, const std::string& path) {
  trace("remove " + path);
  const InodeId directory = find(tree, parent_of(path));
  const auto unlink = [&] { tree.unlink(directory, name_of(path)); };
  if (!chronicle_.files.contains(name_of(path))) return unlink();
  change(file_at(path), std::nullopt, unlink);
}

}  // namespace mendfs
