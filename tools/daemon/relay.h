#pragma once

#include <functional>
#include <thread>

#include "base/descriptor.h"

namespace mendfs {

// Copies between a daemon's pipe and standard input or output, in a thread of its own. So the
// daemon never waits for a file or a peer of the user's, which might be in its own mount.
class Relay {
 public:
  enum class Direction { from_standard_input, to_standard_output };
  // Once `cut` says so, it ends the stream as if the input had ended.
  Relay(Descriptor pipe, Direction direction, std::function<bool()> cut);
  Relay(const Relay&) = delete;
  Relay& operator=(const Relay&) = delete;
  ~Relay() { static_cast<void>(finish()); }

  // For when the daemon has closed its end. Returns the errno of the user's end, or 0.
  [[nodiscard]] int finish();

 private:
  void copy(int from, int to);

  Descriptor pipe_;
  std::function<bool()> cut_;
  int error_ = 0;
  std::jthread thread_;
};

}  // namespace mendfs
