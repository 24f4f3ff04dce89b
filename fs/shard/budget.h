#pragma once

#include <array>
#include <memory>

#include "base/mutex.h"
#include "base/time_source.h"

namespace mendfs {

// Shares the memory for large buffers between writers, readers and jobs. Each may have nearly all
// while it is alone, and makes way as another begins to use its share. Thread-safe.
class Budget {
 public:
  enum class Use { writing, reading, jobs };
  explicit Budget(uint64_t bytes);

  // Counts bytes as used while it lives, which may be longer than the Budget does.
  struct Accounts;
  class Lease {
   public:
    Lease() = default;
    Lease(Lease&& other) noexcept { *this = std::move(other); }
    Lease& operator=(Lease&& other) noexcept;
    ~Lease() { shrink_to(0); }
    void shrink_to(uint64_t bytes);

   private:
    friend class Budget;
    std::shared_ptr<Accounts> accounts_;
    Use use_{};
    uint64_t bytes_ = 0;
  };

  // What a use may have when it is alone, and what it may have now.
  [[nodiscard]] uint64_t most() const;
  [[nodiscard]] uint64_t allowance(Use use) const;
  // What it may have once the others have made way.
  [[nodiscard]] uint64_t prospect(Use use) const;
  [[nodiscard]] uint64_t used(Use use) const;

  // The caller has looked at its allowance.
  [[nodiscard]] Lease take(Use use, uint64_t bytes);
  // For jobs: waits, in turn, until that fits their allowance or no other job holds any.
  [[nodiscard]] Lease await(uint64_t bytes);
  // Waits a while for the others to make way for leases that were just taken.
  void await_balance() const;

 private:
  std::shared_ptr<Accounts> accounts_;
};

}  // namespace mendfs
