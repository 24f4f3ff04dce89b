#pragma once

#include <chrono>
#include <map>
#include <type_traits>
#include <vector>

#include "base/error.h"
#include "base/log.h"
#include "fs/disk/disk.h"
#include "fs/disk/running_time.h"

namespace mendfs {

// A slower disk is left for the next round, so that it delays no news of the others.
constexpr std::chrono::seconds kPatience{2};

template <typename Result>
struct Answers {
  std::map<DiskId, Result> results;
  std::exception_ptr shortage;

  // For a caller to whom a disk's silence means something: throws if a shortage caused it.
  [[nodiscard]] std::map<DiskId, Result> unless_short() const {
    if (shortage) std::rethrow_exception(shortage);
    return results;
  }
};

// Runs `task` on every disk, and returns the results that came within `patience`.
template <typename Task, typename Result = std::invoke_result_t<Task, Directory&>>
Answers<Result> ask_all(const std::vector<std::shared_ptr<Disk>>& disks,
                        std::chrono::milliseconds patience, Task task) {
  std::vector<std::pair<std::shared_ptr<Result>, Ticket>> asked;
  for (const auto& disk : disks) {
    const auto result = std::make_shared<Result>();
    const auto ask = [result, task](Directory& directory) { *result = task(directory); };
    asked.emplace_back(result, disk->submit(Priority::foreground, ask));
  }
  const auto end = running_time() + patience;
  Answers<Result> answers;
  for (size_t i = 0; i < disks.size(); ++i) {
    const auto& [result, ticket] = asked[i];
    const auto left = end - running_time();
    if (!ticket.ready_within(std::chrono::ceil<std::chrono::milliseconds>(left))) {
      continue;
    }
    try {
      ticket.wait();
      answers.results.emplace(disks[i]->id(), std::move(*result));
    } catch (const Error& error) {
      if (is_shortage(error.code())) answers.shortage = std::current_exception();
      log_info("{}", error.what());
    }
  }
  return answers;
}

}  // namespace mendfs
