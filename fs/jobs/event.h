#pragma once

#include <string>

namespace mendfs {

struct Event {
  enum class Kind {
    disk_lost,
    damage_found,
    job_ended,
    disk_read_only,
    disk_slow,
    disk_full,
    disk_recovered
  };
  Kind kind{};
  std::string subject;  // The disk's path, or the job's name. Empty for damage on no one disk.
  std::string message;  // One sentence for the operator.
  bool ok = false;      // True only for good news: a recovery, or a job that reached its goal.
};

// Such as "disk-lost".
const char* event_name(Event::Kind kind);

}  // namespace mendfs
