#include "tools/verbs/request.h"

namespace mendfs {

int run_convert(const Arguments& arguments) {
  Json request{{"verb", "convert"}};
  if (!arguments.code.empty()) request["code"] = arguments.code;
  return run_job(arguments, request);
}

}  // namespace mendfs
