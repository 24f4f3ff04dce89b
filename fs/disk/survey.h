#pragma once

#include <chrono>
#include <future>
#include <string>
#include <vector>

#include "fs/disk/label.h"
#include "fs/disk/note.h"

namespace mendfs {

// What was found at a path.
struct Sighting {
  std::string path;                      // Canonical.
  std::shared_ptr<Directory> directory;  // Null if it could not be examined.
  std::string identity;
  uint32_t owner = 0;
  DeviceSpace space;
  bool read_only = false;
  std::optional<uint64_t> version;      // The member_version() from before the rest was read.
  bool unchanged = false;               // That was the known one, so the rest was not read.
  std::vector<DirectoryEntry> entries;  // Without lost+found.
  LabelCopies copies;
  std::optional<Note> note;  // Read only under a lock.
  int error = 0;             // EBUSY if it is locked, ENOTSUP if it is too new.
  std::string problem;       // Why there is no label.

  [[nodiscard]] const std::optional<Label>& label() const { return copies.label; }
  [[nodiscard]] bool has(std::string_view name) const;
};

enum class Claim { none, shared, exclusive };

// Examines a path in a thread of its own, since even opening it may hang. Writes nothing.
class Survey {
 public:
  using Time = std::chrono::steady_clock::time_point;  // By running_time().

  // A member that still has the `known` version is not read, which lets its disk sleep.
  Survey(const std::string& path, Claim claim, const MembersOptions& options,
         std::optional<uint64_t> known = {});

  [[nodiscard]] Claim claim() const { return claim_; }
  // True if finish() would not wait. Waits at most until `time` for that.
  [[nodiscard]] bool ready_by(Time time) const;
  // True once finish() was called and the thread has ended, which it may never do.
  [[nodiscard]] bool spent() const;
  // Waits at most until the deadline. Must not be called once spent.
  Sighting finish();

 private:
  [[nodiscard]] bool ends_by(Time time) const;

  std::string path_;
  Claim claim_;
  Time deadline_;
  bool given_up_ = false;
  std::future<std::shared_ptr<Sighting>> result_;
};

// Examines the paths side by side. Throws a shortage, since that says nothing about a path.
std::vector<Sighting> survey_all(const std::vector<std::string>& paths, Claim claim,
                                 const MembersOptions& options);

}  // namespace mendfs
