#include "fs/jobs/scheduler.h"

#include <algorithm>
#include <cerrno>

#include "base/error.h"
#include "base/log.h"
#include "fs/jobs/saved_limits.h"

namespace mendfs {
namespace {

constexpr const char* kStopped = "the pool was closed before the job ended";

}  // namespace

std::shared_ptr<Job> Scheduler::start(JobKind kind, const Factory& make,
                                      std::optional<uint64_t> limit) {
  MutexLock lock(mutex_);
  if (stopping_) throw Error(ECANCELED, kStopped);
  auto found = jobs_.find(kind);
  if (found == jobs_.end()) {
    found = jobs_.emplace(kind, make()).first;
    found->second->set_limit(load_limit(members_, store_, kind));
  } else {
    found->second->invalidate();
  }
  std::shared_ptr<Job> job = found->second;
  if (limit) job->set_limit(*limit);
  const bool unsaved = limit && save_limit(members_, store_, kind, *limit);
  changed_.notify_all();
  lock.unlock();
  try {
    if (unsaved) store_.log().sync();
  } catch (const Error& error) {
    log_info("the limit of a job waits for the next commit: {}", error.what());
  }
  return job;
}

void Scheduler::drop_unused_limits() {
  const MutexLock lock(mutex_);
  if (stopping_) return;
  for (const JobKind kind : {JobKind::restore, JobKind::rebalance, JobKind::convert}) {
    if (!jobs_.contains(kind)) save_limit(members_, store_, kind, 0);
  }
}

std::shared_ptr<Job> Scheduler::find(JobKind kind) const {
  const MutexLock lock(mutex_);
  const auto found = jobs_.find(kind);
  return found == jobs_.end() ? nullptr : found->second;
}

std::vector<Progress> Scheduler::progress() const {
  const MutexLock lock(mutex_);
  std::vector<Progress> all;
  all.reserve(jobs_.size());
  for (const auto& [kind, job] : jobs_) all.push_back(job->progress());
  return all;
}

bool Scheduler::step() {
  const MutexLock stepping(step_mutex_);
  MutexLock lock(mutex_);
  if (jobs_.empty() || stopping_) return false;
  const auto [kind, job] = *jobs_.begin();
  lock.unlock();

  if (last_stepped_ && last_stepped_ != job) last_stepped_->pause();
  last_stepped_ = job;
  try {
    if (job->step()) return true;
  } catch (const std::exception& error) {
    job->pause();
    job->outcome().failure = error.what();
  }

  lock.lock();
  // A request may have joined after the job's last look at the pool.
  if (job->stale() && job->outcome().failure.empty()) return true;
  if (job->outcome().failure.empty()) save_limit(members_, store_, kind, 0);
  on_end_(*job);
  jobs_.erase(kind);
  last_stepped_.reset();
  changed_.notify_all();
  return true;
}

bool Scheduler::await_work(Clock::time_point deadline) {
  const MutexLock lock(mutex_);
  while (!stopping_) {
    const auto due = jobs_.empty() ? Clock::time_point::max() : jobs_.begin()->second->due();
    const auto now = Clock::now();
    if (due <= now) return true;
    if (deadline <= now) break;
    changed_.wait_until(mutex_, std::min(due, deadline));
  }
  return false;
}

bool Scheduler::await_end(const Job& job, Clock::time_point deadline) {
  const MutexLock lock(mutex_);
  return changed_.wait_until(mutex_, deadline, [&]() REQUIRES(mutex_) { return !runs(job); });
}

bool Scheduler::sleep_until(Clock::time_point deadline) {
  const MutexLock lock(mutex_);
  return !changed_.wait_until(mutex_, deadline, [&] { return stopping_.load(); });
}

void Scheduler::stop() {
  stopping_ = true;
  const MutexLock stepping(step_mutex_);
  last_stepped_.reset();
  MutexLock lock(mutex_);
  const auto running = jobs_;
  lock.unlock();
  for (const auto& [kind, job] : running) job->pause();
  lock.lock();
  for (const auto& [kind, job] : jobs_) job->outcome().failure = kStopped;
  jobs_.clear();
  changed_.notify_all();
}

bool Scheduler::runs(const Job& job) const {
  return std::ranges::any_of(jobs_, [&](const auto& entry) { return entry.second.get() == &job; });
}

}  // namespace mendfs
