// The entry points for libFuzzer. tests/fuzz/run builds and starts it.

#include <cstdio>
#include <cstdlib>
#include <fstream>

#include "base/error.h"
#include "tests/fuzz/targets.h"

namespace {

const mendfs::FuzzTarget* chosen = nullptr;

}  // namespace

// Without MENDFS_FUZZ_TARGET, lists the targets. With MENDFS_FUZZ_CORPUS, puts the samples there.
extern "C" int LLVMFuzzerInitialize(int* /*argc*/, char*** /*argv*/) {
  const char* name = std::getenv("MENDFS_FUZZ_TARGET");
  for (const mendfs::FuzzTarget& target : mendfs::fuzz_targets()) {
    if (name == nullptr) {
      std::puts(target.name);
    } else if (std::string_view(name) == target.name) {
      chosen = &target;
    }
  }
  if (name == nullptr) std::exit(0);
  if (chosen == nullptr) {
    fmt::print(stderr, "there is no fuzz target {}\n", name);
    std::exit(2);
  }
  if (const char* corpus = std::getenv("MENDFS_FUZZ_CORPUS")) {
    int number = 0;
    for (const std::string& sample : chosen->samples()) {
      std::ofstream(fmt::format("{}/sample-{}", corpus, ++number), std::ios::binary) << sample;
    }
  }
  return 0;
}

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  (void)chosen->accepts({reinterpret_cast<const char*>(data), size});
  return 0;
}
