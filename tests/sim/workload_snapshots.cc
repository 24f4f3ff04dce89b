// The model holds each snapshot as the directory that shows it.

#include <sys/stat.h>

#include "fs/tree/history/snapshots.h"
#include "tests/sim/workload.h"

namespace mendfs {
namespace {

// A file in a snapshot is another than the live one.
constexpr uint64_t kIdentitiesPerTree = uint64_t{1} << 32;

std::string top_of(const std::string& snapshot) { return kSnapshotsPath + snapshot; }

bool is_below(const std::string& path, const std::string& top) {
  return path.starts_with(top + "/");
}

}  // namespace

std::optional<std::string> Workload::pick_snapshot() {
  std::vector<std::string> names;
  for (const auto& [path, file] : model()) {
    if (parent_of(path) + "/" == kSnapshotsPath) names.push_back(name_of(path));
  }
  if (names.empty()) return std::nullopt;
  return dice_.pick(names);
}

std::string Workload::begin_with_snapshot(const std::string& what) {
  std::string name = fmt::format("s{}", ++names_made_);
  const Model before = model();
  Model& after = begin(what + name);
  after[top_of(name)] = {names_made_ * kIdentitiesPerTree, S_IFDIR};
  for (const auto& [path, file] : before) {
    if (path.starts_with(kSnapshotsPath)) continue;
    (after[top_of(name) + path] = file).identity += names_made_ * kIdentitiesPerTree;
  }
  return name;
}

void Workload::take_snapshot(Tree& tree) {
  tree.snapshots().create(begin_with_snapshot("take the snapshot "));
  note_durable();
}

void Workload::delete_snapshot(Tree& tree) {
  const std::optional<std::string> name = pick_snapshot();
  if (!name) return;
  std::erase_if(begin("delete the snapshot " + *name),
                [&](const auto& entry) { return is_below(entry.first + "/", top_of(*name)); });
  tree.snapshots().remove(*name);
  note_durable();
}

void Workload::roll_back(Tree& tree) {
  const std::optional<std::string> name = pick_snapshot();
  if (!name) return;
  close_orphan(tree);
  const std::string present = begin_with_snapshot(fmt::format("roll back to {}, keeping ", *name));
  Model& after = history_.back();
  std::erase_if(after, [](const auto& entry) { return !entry.first.starts_with(kSnapshotsPath); });
  for (const auto& [path, file] : Model(after)) {
    if (is_below(path, top_of(*name)))
      (after[path.substr(top_of(*name).size())] = file).identity %= kIdentitiesPerTree;
  }
  tree.snapshots().rollback(*name, present);
  note_durable();
}

void Workload::use_snapshots(Tree& tree) {
  constexpr size_t kMostSnapshots = 2;
  if (tree.snapshots().list().size() >= kMostSnapshots) return delete_snapshot(tree);
  dice_.one_in(3) ? roll_back(tree) : take_snapshot(tree);
}

}  // namespace mendfs
