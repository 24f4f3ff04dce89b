#pragma once

#include "tests/sim/dice.h"
#include "tests/sim/ordeal/chronicle.h"

namespace mendfs {

// Random file operations on a pool that may be damaged, noted in a chronicle. An operation that
// fails throws the pool's Error, and leaves it open whether it happened.
class User {
 public:
  User(uint64_t seed, Chronicle& chronicle)
      : dice_(seed), chronicle_(chronicle), takes_snapshots_(seed % 2 == 0) {}

  void write_compressible_bytes() { dice_.make_contents_compressible(); }

  void step(Tree& tree);
  void create(Tree& tree, uint64_t bytes);
  void remove(Tree& tree, const std::string& path);
  void delete_snapshot(Tree& tree, const std::string& name);
  // Empty if no file is known for certain.
  std::string pick();

 private:
  using File = Chronicle::File;
  File& file_at(const std::string& path);
  InodeId pick_directory(Tree& tree, std::string& path);
  void write(Tree& tree, File& file, FileRange range);
  void truncate(Tree& tree, File& file);
  void move(Tree& tree, File& file);
  void use_snapshots(Tree& tree);

  Dice dice_;
  Chronicle& chronicle_;
  bool takes_snapshots_;
  uint64_t names_made_ = 0;
};

}  // namespace mendfs
