#pragma once

#include <string>

#include "base/descriptor.h"
#include "fs/bucket/transport.h"

namespace mendfs {

// The bytes of an object that is written in several steps. A large one goes to a nameless file in
// $TMPDIR or /var/tmp, so that it takes none of the pool's memory. Not thread-safe.
class Staging {
 public:
  [[nodiscard]] uint64_t size() const { return size_; }
  void write(uint64_t offset, Bytes bytes);
  void resize(uint64_t size);
  // Returns fewer bytes than asked for only at the end.
  [[nodiscard]] size_t read(uint64_t offset, MutableBytes into) const;
  // Valid until the next change.
  [[nodiscard]] Payload payload() const;

 private:
  uint64_t size_ = 0;
  std::string memory_;
  Descriptor file_;
};

}  // namespace mendfs
