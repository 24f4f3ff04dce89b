#pragma once

#include "codec/construction.h"

namespace mendfs {

extern const Family kReedSolomon;
extern const Family kSetTransformed;

}  // namespace mendfs
