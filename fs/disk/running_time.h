#pragma once

#include "base/time_source.h"

namespace mendfs {

// A steady time that stands still while this process does: when it is stopped, frozen or suspended.
// Whatever blames a disk for a delay goes by it. It starts a thread, so do not call it before a
// fork.
Clock::time_point running_time();

}  // namespace mendfs
