#pragma once

#include <span>
#include <vector>

#include "codec/run/blocks.h"

namespace mendfs {

// The blocks that the wanted cells need, in an order that uses each value soon after it is made.
std::vector<const Block*> schedule(const Blocks& blocks, std::span<const Slot> wanted);

}  // namespace mendfs
