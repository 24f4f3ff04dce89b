#pragma once

#include <optional>
#include <string>

#include "fs/tree/history/catalog.h"
#include "fs/tree/history/tree_view.h"

namespace mendfs {

// Makes the head of a line that is `restoring` equal to its target, by changes that the line's
// snapshots do not see. It may start again at any time, and must if a Reaper has taken a step.
class Restorer {
 public:
  Restorer(Tree::State& tree, uint32_t line);
  // False once the line is no longer restoring.
  bool step();

 private:
  struct Position {
    size_t stage = 0;
    std::string from;     // The next key of that stage.
    uint64_t offset = 0;  // In the file of that key.
  };
  class Step;

  Tree::State& tree_;
  uint32_t line_;
  Position position_;
};

}  // namespace mendfs
