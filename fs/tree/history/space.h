#pragma once

#include "fs/tree/history/snapshots.h"

namespace mendfs {

SnapshotSpace measure_snapshots(MetaStore& meta);

}  // namespace mendfs
