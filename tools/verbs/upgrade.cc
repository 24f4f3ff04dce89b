#include "tools/verbs/request.h"

namespace mendfs {

int run_upgrade(const Arguments& arguments) {
  return conclude(arguments, send_request(arguments, {{"verb", "upgrade"}}));
}

}  // namespace mendfs
