#pragma once

#include "tools/verbs/verbs.h"

namespace mendfs {

// Each takes POOL in `paths`. For a removal, SLOT follows it there.
int run_key_add(const Arguments& arguments);
int run_key_remove(const Arguments& arguments);
int run_key_list(const Arguments& arguments);

}  // namespace mendfs
