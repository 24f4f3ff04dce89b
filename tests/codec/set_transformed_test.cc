#include <gtest/gtest.h>

#include "codec/construction.h"
#include "tests/codec/checks.h"

namespace mendfs {
namespace {

TEST(SetTransformed, SmallCodesAreSound) {
  for (const char* spec : {"1+1", "rs:k=4,m=2", "4+2", "5+2", "2+2", "2+3", "st:k=7,m=3,alpha=3"})
    expect_sound(spec);
}

}  // namespace
}  // namespace mendfs
