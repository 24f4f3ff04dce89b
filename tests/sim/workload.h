#pragma once

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "tests/sim/dice.h"
#include "tests/sim/model.h"

namespace mendfs {

// Random file operations below one directory, done to the tree and to a model of it alike.
class Workload {
 public:
  using Trace = std::function<void(const std::string&)>;
  Workload(uint64_t seed, InodeId root, uint64_t most_write_bytes, Trace trace);

  void write_compressible_bytes() { dice_.make_contents_compressible(); }

  // One operation, which must reach a commit whole. An Error leaves it open whether it did.
  void step(Tree& tree);
  // The same, but always a write that adds bytes.
  void grow(Tree& tree);
  // Several operations: writes a new file in that many pieces, in random order.
  void scatter(Tree& tree, uint64_t pieces, uint64_t piece_bytes);
  void sync(Tree& tree);

  // For a workload in the pool's root. Each is one operation, or nothing.
  void take_snapshot(Tree& tree);
  void delete_snapshot(Tree& tree);
  void roll_back(Tree& tree);
  // One of those, so that there are never many.
  void use_snapshots(Tree& tree);

  // Something other than sync() has promised that all is durable.
  void note_durable() { history_.erase(history_.begin(), history_.end() - 1); }

  // The tree must be as the last operation left it.
  void check(const Tree& tree) const;
  // After a crash, the tree must be as some operation since the last sync left it. Returns how many
  // operations were lost.
  size_t check_recovered(const Tree& tree) const;
  // The same, and goes on from that state.
  void resume(const Tree& tree);

 private:
  struct Orphan {
    InodeId id{};
    std::shared_ptr<const std::string> bytes;
  };

  [[nodiscard]] const Model& model() const { return history_.back(); }
  // Starts an operation: returns the next state for the caller to edit before it calls the tree.
  Model& begin(const std::string& what);
  void edit(const std::string& path, const std::function<void(ModelFile&)>& change);
  void edit_bytes(const std::string& path, const std::function<void(std::string&)>& change);

  [[nodiscard]] InodeId find(const Tree& tree, const std::string& path) const;
  // Any type if zero.
  std::optional<std::string> pick(uint32_t type, bool in_snapshots_too = false);
  std::optional<std::string> pick_snapshot();
  // As begin(), with a snapshot of the present. Returns its name.
  std::string begin_with_snapshot(const std::string& what);
  std::string new_path();
  FileRange pick_range(const std::string& path);
  [[nodiscard]] bool has_children(const std::string& path) const;

  void make(Tree& tree, uint32_t type);
  void remove(Tree& tree, const std::string& path);
  void rename(Tree& tree, const std::string& from);
  void link(Tree& tree, const std::string& path);
  void write(Tree& tree, const std::string& path, FileRange range);
  void truncate(Tree& tree, const std::string& path);
  void punch(Tree& tree, const std::string& path);
  void clone(Tree& tree, const std::string& from);
  void change_attributes(Tree& tree, const std::string& path);
  void read(const Tree& tree, const std::string& path);
  void close_orphan(Tree& tree);

  Dice dice_;
  InodeId root_;
  uint64_t most_write_bytes_;
  Trace trace_;
  std::vector<Model> history_{1};  // From the last state known to be durable to the present one.
  std::optional<Orphan> orphan_;   // A file that was unlinked while open.
  uint64_t names_made_ = 0;
};

}  // namespace mendfs
