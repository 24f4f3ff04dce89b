#pragma once

#include <span>
#include <string>
#include <string_view>
#include <vector>

namespace mendfs {

// A parser, and valid inputs for it to start from.
struct FuzzTarget {
  const char* name;
  // May throw Error. Any other exception, a crash or a huge allocation is a fault.
  void (*parse)(std::string_view input);
  std::vector<std::string> (*samples)();

  // False if the input was refused.
  [[nodiscard]] bool accepts(std::string_view input) const;
};

std::span<const FuzzTarget> fuzz_targets();

// Changes the metadata of a small pool as the input says, then reads and checks all of the pool.
void parse_metadata(std::string_view input);
std::vector<std::string> metadata_samples();

// Only in a build with S3.
void parse_bucket_input(std::string_view input);
std::vector<std::string> bucket_samples();

// Has a small pool receive the input's frames, which must leave it sound and its own files alone.
void parse_stream(std::string_view input);
std::vector<std::string> stream_samples();

}  // namespace mendfs
