#include "base/memory.h"

#include <algorithm>
#include <filesystem>
#include <fstream>

namespace mendfs {
namespace {

// Code, stacks, plans and the buffers of requests.
constexpr uint64_t kProgramBytes = 64 * kMiB;

// No limit where the file is absent or says "max".
uint64_t limit_in(const std::filesystem::path& file) {
  uint64_t bytes = 0;
  return std::ifstream(file) >> bytes ? bytes : UINT64_MAX;
}

uint64_t cgroup_limit(const std::string& root) {
  uint64_t least = UINT64_MAX;
  std::ifstream groups(root + "/proc/self/cgroup");
  for (std::string line; std::getline(groups, line);) {
    const bool unified = line.starts_with("0::");
    if (!unified && line.find(":memory:") == std::string::npos) continue;
    const std::filesystem::path top = root + (unified ? "/sys/fs/cgroup" : "/sys/fs/cgroup/memory");
    std::filesystem::path group = line.substr(std::min(line.find('/'), line.size() - 1) + 1);
    for (bool last = false; !last; group = group.parent_path()) {
      last = group == group.parent_path();
      for (const char* name : {"memory.max", "memory.high", "memory.limit_in_bytes"}) {
        least = std::min(least, limit_in(top / group / name));
      }
    }
  }
  return least;
}

uint64_t machine_memory(const std::string& root) {
  std::string name;
  uint64_t kib = 0;
  std::ifstream(root + "/proc/meminfo") >> name >> kib;
  return name == "MemTotal:" ? kib * kKiB : UINT64_MAX;
}

}  // namespace

uint64_t MemoryLimit::buffers() const { return (bytes - kProgramBytes) / 100 * 78; }

uint64_t MemoryLimit::part(uint64_t usual) const {
  return usual / kKiB * ((bytes - kProgramBytes) / kMiB) / ((kUsualBytes - kProgramBytes) / kMiB) *
         kKiB;
}

MemoryLimit MemoryLimit::of_this_process(const std::string& root) {
  // Addresses run short before memory does in a 32-bit process.
  const uint64_t most = sizeof(void*) < 8 ? kUsualBytes / 2 : kUsualBytes;
  return {
      std::clamp(std::min(machine_memory(root) / 4, cgroup_limit(root) / 2), kLeastBytes, most)};
}

}  // namespace mendfs
