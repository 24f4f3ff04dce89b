#pragma once

// The version of libfuse's interface that all of this directory uses.
#define FUSE_USE_VERSION 312
#include <fuse_lowlevel.h>
