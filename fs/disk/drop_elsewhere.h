#pragma once

#include <exception>
#include <thread>
#include <utility>

namespace mendfs {

// Closing a file hangs on a network member as all else does. For want of a thread, it is risked.
template <typename Owner>
void drop_elsewhere(Owner owner) {
  try {
    std::thread([last = std::move(owner)] {}).detach();
  } catch (const std::exception&) {
    return;
  }
}

}  // namespace mendfs
