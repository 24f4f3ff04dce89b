#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "base/ids.h"

namespace mendfs {

// New values by key. Nothing means erased.
using Changes = std::map<std::string, std::optional<std::string>, std::less<>>;

// The memory that one entry of a batch takes, with its node in the map.
inline size_t size_of_change(std::string_view key, const std::optional<std::string>& value) {
  return 128 + key.size() + (value ? value->size() : 0);
}

constexpr size_t kMostKeyBytes = 4096;

// A batch is numbered above every earlier attempt, and holds all changes since commit `base`, the
// last that was acknowledged. So it brings any replica from `base` on up to date.
struct CommitId {
  uint64_t number = 0;
  uint64_t base = 0;
};

// Each batch stores this, and erases its predecessor's.
struct CommitRecord {
  uint64_t base = 0;
  std::vector<std::string> keys;  // Those that the batch changed, ascending.
};

// Each writer numbers its commits from its own epoch of the labels. So no number is used twice, not
// even that of an attempt that only a missing disk took.
// In an encrypted pool it is drawn at random, so that two copies share no later number.
uint64_t first_commit_of(uint64_t epoch, bool encrypted);
bool same_writer(uint64_t commit, uint64_t other);

std::string commit_key(uint64_t number);
bool in_commit_table(std::string_view key);
std::string encode_commit_record(uint64_t base, const Changes& changes);
// Throws EIO.
CommitRecord decode_commit_record(std::string_view bytes);

// Each batch also stores when it was made, in Unix seconds.
std::string time_key();
std::string encode_commit_time(uint64_t number, int64_t time);
// Zero unless the record is that commit's.
int64_t decode_commit_time(uint64_t number, std::string_view bytes);

// The mark is a file beside the log, overwritten after each sync of it.
constexpr size_t kMarkBytes = 24;
std::string encode_mark(const PoolId& pool, CommitId id);
// Zeros if it is torn or damaged.
CommitId decode_mark(const PoolId& pool, std::string_view bytes);

}  // namespace mendfs
