#pragma once

#include <deque>
#include <future>

#include "fs/jobs/context.h"
#include "fs/jobs/shard_allocator.h"

namespace mendfs {

// A job that puts shards on other disks, or back on their own. It works in passes over the stripes,
// the most endangered first, until a pass changes nothing. A change of disks starts a new pass.
class MoveJob : public Job {
 public:
  bool step() final;
  void pause() final;

 protected:
  MoveJob(const JobContext& context, const char* name) : Job(name), context_(context) {}

  // Both are called with no move in flight. False skips the pass.
  virtual bool begin_pass() = 0;
  virtual void finish() = 0;
  virtual std::vector<ShardMove> moves_for(ShardAllocator& allocator, const Stripe& stripe) = 0;

  [[nodiscard]] const JobContext& context() const { return context_; }
  [[nodiscard]] ShardAllocator make_allocator() const;
  // A sentence on the disks that refused shards. Empty if none did.
  [[nodiscard]] std::string refusals() const;

 private:
  struct Task {
    int margin = 0;  // Further losses that the stripe survives.
    StripeId id{};
    uint64_t bytes = 0;
    size_t most_in_flight = 1;
  };
  struct Flight {
    Task task;
    std::vector<ShardMove> moves;
    std::future<Draft> drafting;
    Draft draft;  // Null until it has landed, and if it failed.
  };
  // Flights whose shards are made durable together.
  struct Batch {
    std::vector<Flight> flights;
    std::future<std::vector<RestoreResult>> publishing;
  };

  void scan();
  void launch(const Task& task);
  void land_oldest();
  void start_publishing();
  void finish_publishing();
  void account_for(const Flight& flight, const RestoreResult& result);
  [[nodiscard]] bool exists(StripeId id) const;
  [[nodiscard]] std::launch launch_policy() const;
  void checkpoint();

  const JobContext& context_;
  std::optional<ShardAllocator> allocator_;
  uint64_t generation_ = 0;
  bool pass_again_ = true;
  int since_checkpoint_ = 0;
  std::deque<Task> tasks_;
  std::deque<Flight> flights_;
  std::vector<Flight> landed_;
  Clock::time_point batch_due_;  // For those.
  Batch batch_;
  std::vector<std::pair<StripeId, bool>> undecodable_;  // With RestoreResult::mismatch.
  std::map<DiskId, int> failures_;                      // In a row, by target.
  std::string last_error_;
};

}  // namespace mendfs
