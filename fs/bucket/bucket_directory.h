#pragma once

#include <memory>

#include "fs/bucket/bucket.h"
#include "fs/disk/io.h"

namespace mendfs {

// A bucket cannot rename. So a draft, whose name ends in ".new" or ".next", never becomes an
// object, and its sync does nothing: it is uploaded when it is renamed. A ".new" draft whose size
// was announced does not wait for that. It is uploaded under its final name by its last write.
std::shared_ptr<Directory> bucket_directory(std::shared_ptr<Bucket> bucket);

}  // namespace mendfs
