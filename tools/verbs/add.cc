#include "tools/daemon/mount_table.h"
#include "tools/verbs/request.h"

namespace mendfs {

int run_add(const Arguments& arguments) {
  return run_job(arguments, {{"verb", "add"},
                             {"disk", canonical_path(arguments.disk)},
                             {"spare", arguments.spare},
                             {"ssd", arguments.ssd}});
}

}  // namespace mendfs
