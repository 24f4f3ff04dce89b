#pragma once

#include <optional>
#include <string>
#include <vector>

#include "codec/advice/comparison.h"
#include "codec/advice/losses.h"

// The answers of `mendfs codes`, as text and as JSON.
namespace mendfs {

// A code, and what it costs a pool with default options on hard disks.
struct CodeFigures {
  Layout layout;
  uint64_t shard_bytes = 0;
  std::vector<LossCosts> losses;

  // The survivors' time for each byte rebuilt, over one disk's time to read it.
  [[nodiscard]] double head_time() const { return repair_head_time(layout, shard_bytes); }
  [[nodiscard]] double time_of_reed_solomon() const {
    return head_time() / plain_head_time(layout, shard_bytes);
  }
};

// What fits a number of disks.
struct CodeChoices {
  int disks = 0;
  Layout usual;  // What `create` picks.
  std::vector<CodeFigures> ranked;
  std::vector<CodeFigures> wider;
  std::optional<AzureLrc> lrc;  // As wide and as tolerant as the others, if there is one.
};

std::string code_text(const CodeFigures& code);
std::string code_json(const CodeFigures& code);
std::string choices_text(const CodeChoices& choices);
std::string choices_json(const CodeChoices& choices);

}  // namespace mendfs
