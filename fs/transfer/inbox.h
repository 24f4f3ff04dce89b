#pragma once

#include <functional>
#include <list>
#include <optional>
#include <string>
#include <vector>

#include "base/error.h"
#include "base/mutex.h"
#include "fs/transfer/frames.h"
#include "fs/transfer/stream.h"
#include "fs/tree/history/changes.h"

namespace mendfs {

struct UnfinishedReceive {
  std::string name;
  std::string base;  // Empty for a full stream.
  std::string token;
  bool running = false;
};

// A failure after which `send --resume` can go on.
class InterruptedReceive : public Error {
 public:
  InterruptedReceive(int code, const std::string& message, UnfinishedReceive left_in)
      : Error(code, message), left(std::move(left_in)) {}
  UnfinishedReceive left;
};

// Takes streams into the lines of one Tree. Thread-safe.
class Inbox {
 public:
  explicit Inbox(Tree& tree) : tree_(tree) {}

  // Reads one stream, whose signature has been read, and returns its snapshot once that is durable.
  // `accepted` is called before the first change. What an invalid stream has brought is discarded.
  Snapshot receive(FrameReader& frames, const TransferWatch& watch,
                   const std::function<void()>& accepted = {});

  [[nodiscard]] std::vector<UnfinishedReceive> unfinished() const;
  // Leaves the work to Snapshots::tidy(). False if there is no unfinished receive of that name.
  // Throws EBUSY while it runs.
  bool discard(const std::string& name);

 private:
  class Claim;
  [[nodiscard]] bool is_running(const StreamHeader& header) const;
  [[nodiscard]] uint32_t begin(StreamHeader& header, const std::optional<Snapshot>& base,
                               const TransferWatch& watch);
  [[noreturn]] void give_up(uint32_t line, const Error& error);

  Tree& tree_;
  Mutex rewinding_;  // From finding an unfinished receive until it is rewound.
  mutable Mutex mutex_;
  std::list<StreamHeader> running_ GUARDED_BY(mutex_);
};

}  // namespace mendfs
