#include "fs/meta/cold_read.h"

#include <utility>

namespace mendfs {
namespace {

thread_local ColdReadScope* innermost_scope = nullptr;

}  // namespace

ColdReadScope::ColdReadScope(const ReplicaFiles* files, std::function<void()> unlock,
                             std::function<void()> relock)
    : files_(files),
      unlock_(std::move(unlock)),
      relock_(std::move(relock)),
      outer_(std::exchange(innermost_scope, this)) {}

ColdReadScope::~ColdReadScope() {
  innermost_scope = outer_;
  if (unlocked_) relock_();
}

bool ColdReadScope::may_unlock(const ReplicaFiles& files) {
  return innermost_scope != nullptr && innermost_scope->files_ == &files &&
         !innermost_scope->unlocked_;
}

void ColdReadScope::unlock() {
  innermost_scope->unlock_();
  innermost_scope->unlocked_ = true;
}

void ColdReadScope::check() {
  if (innermost_scope != nullptr && innermost_scope->unlocked_) throw ColdRead();
}

}  // namespace mendfs
