#include "tools/mount_table.h"
#include "tools/request.h"

namespace mendfs {

int run_add(const Arguments& arguments) {
  return run_job(
      arguments,
      {{"verb", "add"}, {"disk", canonical_path(arguments.disk)}, {"spare", arguments.spare}});
}

}  // namespace mendfs
