#include "base/log.h"

#include <syslog.h>

#include <atomic>
#include <cstdio>

#include "base/text.h"

namespace mendfs {
namespace {

std::atomic<LogTarget> log_target{LogTarget::standard_error};
std::atomic<LogLevel> least_level{LogLevel::warning};

int syslog_priority(LogLevel level) {
  if (level == LogLevel::info) return LOG_INFO;
  return level == LogLevel::warning ? LOG_WARNING : LOG_ERR;
}

bool includes(LogTarget target, LogTarget part) {
  return target == part || target == LogTarget::both;
}

}  // namespace

void set_log(LogTarget target, LogLevel least) {
  if (includes(target, LogTarget::syslog)) openlog("mendfs", LOG_PID, LOG_DAEMON);
  log_target = target;
  least_level = least;
}

void log_message(LogLevel level, std::string_view message) {
  if (level < least_level) return;
  const std::string text = printable(message);
  if (includes(log_target, LogTarget::syslog)) syslog(syslog_priority(level), "%s", text.c_str());
  if (includes(log_target, LogTarget::standard_error)) {
    static_cast<void>(std::fprintf(stderr, "mendfs: %s\n", text.c_str()));
  }
}

}  // namespace mendfs
