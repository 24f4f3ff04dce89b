#include "fs/jobs/event.h"

#include <array>

namespace mendfs {

const char* event_name(Event::Kind kind) {
  constexpr std::array kNames = {"disk-lost", "damage-found", "job-ended",     "disk-read-only",
                                 "disk-slow", "disk-full",    "disk-recovered"};
  return kNames.at(static_cast<size_t>(kind));
}

}  // namespace mendfs
