#pragma once

#include <memory>
#include <string>

#include "base/bytes.h"

namespace mendfs {

// Bytes in memory that is locked against swapping, left out of core dumps, and wiped at the end.
// A child process inherits the bytes without the lock.
class Secret {
 public:
  Secret() = default;
  // Zeros.
  explicit Secret(size_t size);
  explicit Secret(Bytes bytes);
  static Secret random(size_t size);

  [[nodiscard]] MutableBytes span() const { return {memory_.get(), memory_ ? size_ : 0}; }
  [[nodiscard]] std::string_view text() const { return as_text(span()); }
  // Keeps the first bytes.
  void shorten(size_t size);

 private:
  struct Release {
    void operator()(uint8_t* memory) const;
  };
  std::unique_ptr<uint8_t, Release> memory_;
  size_t size_ = 0;
};

// From the system's source, whatever seed_random() has been told.
std::string random_bytes(size_t size);

}  // namespace mendfs
