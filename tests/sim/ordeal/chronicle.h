#pragma once

#include <map>
#include <memory>
#include <string>
#include <vector>

#include "tests/sim/ordeal/haul.h"

namespace mendfs {

// Every version that each file has had, by which to judge a haul. The checks throw Violation.
class Chronicle {
 public:
  using State = std::shared_ptr<const Contents>;  // Null if the file does not exist.
  struct Version {
    State state;
    bool expected = true;  // The pool may show it without a word.
    Clock::time_point committed = Clock::time_point::max();
  };
  struct File {
    std::string path;
    std::vector<Version> versions{1};
    bool certain = true;  // The mounted pool has the last version.
    bool moved = false;

    [[nodiscard]] const State& last() const { return versions.back().state; }
  };

  // By name.
  std::map<std::string, File> files;
  // What each snapshot has of the files that were known for certain.
  struct Moment {
    std::map<std::string, State> files;
    bool deleted = false;
  };
  std::map<std::string, Moment> moments;

  void note_commit(Clock::time_point time);
  void note_snapshot(const std::string& name);
  // A writer goes on from this state.
  void resume(const Haul& haul, Clock::time_point time);

  // Each byte must be the file's own, and each version the expected one unless the pool says
  // otherwise, or `cannot_know`. What passes is expected from then on, since a repair may keep it.
  void check_truth(const Haul& haul, bool cannot_know);
  struct Excuses {
    bool changes = false;     // What the user has changed since.
    bool unreadable = false;  // Blocks that give EIO.
  };
  // `after` must have all of `before`.
  void check_no_worse(const Haul& before, const Haul& after, Excuses excuses) const;
  // Every file must be whole, and no older than the last commit before `time`.
  void check_all_since(const Haul& haul, Clock::time_point time) const;

 private:
  // The first byte that no version had at its offset.
  static std::optional<size_t> foreign_byte(const File& file, const Contents& found);
  void check_snapshots(const Haul& haul) const;
  void check_snapshots_no_worse(const Haul& before, const Haul& after, Excuses excuses) const;
  void check_orphan(const std::string& name, const Haul::File& found) const;
  // The versions after the last that the contents fit.
  [[nodiscard]] std::span<const Version> since(const std::string& name,
                                               const Contents& contents) const;
};

}  // namespace mendfs
