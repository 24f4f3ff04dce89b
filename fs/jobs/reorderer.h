#pragma once

#include <map>
#include <memory>
#include <optional>

#include "fs/jobs/history.h"

namespace mendfs {

class Ordering;

// Puts the files that were written in random order in order, once they have gone quiet. It waits
// while the pool lacks redundancy, or room for a second copy. For one thread.
class Reorderer {
 public:
  Reorderer(Members& members, Store& store, Logbook& logbook);
  ~Reorderer();

  // Looks for work, every few seconds. Returns whether some file has yet to go quiet.
  bool look_for_work();
  // Orders a part of one file. False if there is none to work on.
  bool step();

 private:
  // A file that is put off is tried again at the next look, and a parked one after its next write.
  enum class State { waiting, ready, put_off, parked };
  struct File {
    uint64_t writes = 0;
    int quiet_looks = 0;
    State state = State::waiting;
    uint64_t position = 0;  // A write does not send the pass back, so that it ends.
  };
  // False if it has to wait.
  bool work_on(InodeId id, File& file);
  void finish(InodeId id);

  Members& members_;
  Store& store_;
  Logbook& logbook_;
  std::optional<uint64_t> user_bytes_;
  std::map<InodeId, File> files_;
  InodeId current_{};
  std::unique_ptr<Ordering> pass_;  // Over the current file.
};

}  // namespace mendfs
