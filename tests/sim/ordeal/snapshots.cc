// What the chronicle expects of snapshots.

#include "tests/sim/model.h"
#include "tests/sim/ordeal/chronicle.h"

namespace mendfs {

void Chronicle::note_snapshot(const std::string& name) {
  Moment& moment = moments[name];
  for (const auto& [file_name, file] : files) {
    if (file.certain) moment.files[file_name] = file.last();
  }
}

// It may be gone with a commit. One that is there and not called incomplete is exact.
void Chronicle::check_snapshots(const Haul& haul) const {
  for (const auto& [name, snapshot] : haul.snapshots) {
    for (const auto& [file_name, found] : snapshot.files) {
      if (!files.contains(file_name)) continue;  // From lost+found.
      insist(!foreign_byte(files.at(file_name), found.contents), "{} has bytes that it never had",
             found.path);
    }
    if (snapshot.incomplete) continue;
    insist(moments.contains(name), "the snapshot {} was never made", name);
    for (const auto& [file_name, state] : moments.at(name).files) {
      const auto found = snapshot.files.find(file_name);
      if (found == snapshot.files.end()) {
        insist(!state || !haul.complete, "the snapshot {} lacks {}", name, file_name);
      } else {
        insist(state && state->fits(found->second.contents), "{} has changed", found->second.path);
      }
    }
  }
}

void Chronicle::check_snapshots_no_worse(const Haul& before, const Haul& after,
                                         Excuses excuses) const {
  for (const auto& [name, snapshot] : before.snapshots) {
    if (!moments.contains(name) || moments.at(name).deleted) continue;
    insist(after.snapshots.contains(name), "extract no longer finds the snapshot {}", name);
    const Haul::Files& now = after.snapshots.at(name).files;
    for (const auto& [file_name, saved] : snapshot.files) {
      // A salvage may show it later files, which a writer that knows better then takes away.
      const auto state = moments.at(name).files.find(file_name);
      if (state == moments.at(name).files.end() || !state->second) continue;
      insist(now.contains(file_name), "extract no longer finds {}", saved.path);
      for (const size_t block : now.at(file_name).contents.unreadable) {
        insist(excuses.unreadable || saved.contents.unreadable.contains(block) ||
                   block >= saved.contents.blocks(),
               "extract could save block {} of {}, and now cannot", block, saved.path);
      }
    }
  }
}

}  // namespace mendfs
