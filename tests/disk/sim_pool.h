#pragma once

#include <gtest/gtest.h>

#include <functional>

#include "base/error.h"
#include "base/log.h"
#include "fs/disk/members.h"
#include "tests/support/sim_io.h"

namespace mendfs {

// Succeeds if `action` throws an Error with that code, and a message that contains `text`.
inline testing::AssertionResult fails_with(int code, const std::string& text,
                                           const std::function<void()>& action) {
  try {
    action();
  } catch (const Error& error) {
    if (error.code() == code && std::string(error.what()).find(text) != std::string::npos) {
      return testing::AssertionSuccess();
    }
    return testing::AssertionFailure() << "error " << error.code() << ": " << error.what();
  }
  return testing::AssertionFailure() << "no error";
}

// Labelled disks in memory. Disk number i, from 0, has the id i + 1.
struct SimPool {
  explicit SimPool(int disks, uint64_t seed = 1, uint64_t capacity = 64 * kMiB)
      : io(std::make_shared<SimIo>(seed)), paths(io->add_disks(disks, capacity)) {
    set_log(LogTarget::nowhere, LogLevel::error);
    options.io = io;
    options.disk.run_inline = true;
  }

  static DiskId id(int number) { return static_cast<DiskId>(number + 1); }
  [[nodiscard]] const std::string& path(DiskId disk) const { return paths.at(raw(disk) - 1); }

  [[nodiscard]] int online() const {
    int count = 0;
    for (const MemberStatus& status : members->list()) count += status.online ? 1 : 0;
    return count;
  }

  // Runs `action` with the power going after that many changes. True if it lasted to the end.
  bool survives(uint64_t changes, SimLoss loss, const std::function<void()>& action) const {
    io->cut_power_after(changes, loss);
    try {
      action();
    } catch (const Error&) {
      if (io->powered()) throw;
    }
    const bool lasted = io->powered();
    io->cut_power(loss);
    return lasted;
  }

  std::shared_ptr<SimIo> io;
  std::vector<std::string> paths;
  MembersOptions options;
  std::unique_ptr<Members> members;
};

}  // namespace mendfs
