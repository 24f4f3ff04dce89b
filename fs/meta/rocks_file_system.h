#pragma once

#include <rocksdb/file_system.h>

#include "fs/meta/replica_files.h"

namespace mendfs {

// RocksDB's view of a member directory, which it knows as "/". A sync of the write-ahead log only
// starts the work: ReplicaFiles::finish_log_write() must follow every synced write.
std::shared_ptr<rocksdb::FileSystem> rocks_file_system(std::shared_ptr<ReplicaFiles> files);

}  // namespace mendfs
