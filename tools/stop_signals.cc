#include "tools/stop_signals.h"

#include <csignal>
#include <cstdlib>

namespace mendfs {
namespace {

sigset_t stop_set() {
  sigset_t set;
  ::sigemptyset(&set);
  for (const int signal : {SIGTERM, SIGINT, SIGHUP}) ::sigaddset(&set, signal);
  return set;
}

}  // namespace

StopSignals::StopSignals() {
  const sigset_t set = stop_set();
  ::pthread_sigmask(SIG_BLOCK, &set, nullptr);
  thread_ = std::thread([this] { run(); });
}

StopSignals::~StopSignals() {
  done_ = true;
  ::pthread_kill(thread_.native_handle(), SIGHUP);
  thread_.join();
}

void StopSignals::on_stop(const std::function<void()>& prepare, std::function<void()> stop) {
  const std::lock_guard lock(mutex_);
  prepare();
  stop_ = std::move(stop);
}

void StopSignals::ignore() {
  on_stop([] {}, [] {});
}

void StopSignals::run() {
  const sigset_t set = stop_set();
  for (int signal = 0; ::sigwait(&set, &signal) == 0 && !done_;) {
    const std::lock_guard lock(mutex_);
    if (!stop_) std::_Exit(128 + signal);
    stop_();
  }
}

}  // namespace mendfs
