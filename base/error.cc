#include "base/error.h"

#include <cerrno>
#include <cstdlib>
#include <system_error>

#include "base/log.h"

namespace mendfs {

void fail_errno(std::string_view what) {
  const int code = errno;
  fail(code, "{}: {}", what, std::generic_category().message(code));
}

void abort_at(std::source_location where) {
  log_error("internal error at {}:{}; stopping before it can reach the disks", where.file_name(),
            where.line());
  std::abort();
}

}  // namespace mendfs
