#pragma once

#include <string>
#include <utility>

#include "fs/jobs/job.h"

namespace mendfs {

// Enters the problems of a check in its outcome.
class Findings {
 public:
  static constexpr size_t kMostListed = 1000;

  explicit Findings(Outcome& outcome) : outcome_(outcome) {}

  void add(std::string what, bool repaired) {
    ++outcome_.errors;
    outcome_.repaired += repaired ? 1 : 0;
    if (outcome_.problems.size() < kMostListed) {
      outcome_.problems.push_back({std::move(what), repaired});
    }
  }
  // For what status shows as long as it lasts, so that the scrub's record need not.
  void add_evident(std::string what, bool repaired) {
    add(std::move(what), repaired);
    evident_ += repaired ? 0 : 1;
  }

  void forget_evident() { evident_ = 0; }

  [[nodiscard]] uint64_t evident() const { return evident_; }
  [[nodiscard]] Outcome& outcome() const { return outcome_; }

 private:
  Outcome& outcome_;
  uint64_t evident_ = 0;
};

}  // namespace mendfs
