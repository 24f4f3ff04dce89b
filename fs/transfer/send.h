#pragma once

#include <cstdint>
#include <string>

#include "fs/transfer/frames.h"
#include "fs/transfer/stream.h"
#include "fs/tree/tree.h"

namespace mendfs {

struct SendRequest {
  std::string snapshot;
  std::string base;           // Empty for a full stream, or for the one that the token names.
  std::string token;          // Empty to begin at the start.
  size_t frame_bytes = kMiB;  // Of file data, and no more than this.
};

// Returns the length of the stream. Changes nothing, and writes nothing if it refuses. Lost bytes
// give EIO, and the name of their file.
uint64_t send_snapshot(Tree& tree, const SendRequest& request, const StreamSink& sink,
                       const TransferWatch& watch);

}  // namespace mendfs
