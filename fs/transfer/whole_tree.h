#pragma once

#include <functional>

#include "fs/tree/history/changes.h"

namespace mendfs {

// Throws EPROTO unless every inode that was changed in the interval, which ends at a head, can be
// reached from the root. `pulse` is called now and then.
void check_whole_tree(MetaStore& meta, const Interval& interval,
                      const std::function<void()>& pulse);

}  // namespace mendfs
