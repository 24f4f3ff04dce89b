#pragma once

#include <compare>
#include <cstdint>
#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <variant>
#include <vector>

#include "fs/tree/history/catalog.h"
#include "fs/tree/records.h"

// What the frames of a stream hold, as docs/format/stream.md gives it. Its inode ids are local
// ones. Decoding takes untrusted input, and throws EPROTO.

namespace mendfs {

// Told how many of a stream's file bytes are done, at least every few thousand records. It runs
// without a lock, and may throw to end the transfer.
using TransferWatch = std::function<void(uint64_t done_bytes, uint64_t total_bytes)>;

// A place in the order of records. It does not depend on where either pool keeps its bytes.
struct Position {
  enum class Stage : uint8_t { start, unlinks, inodes, links };
  Stage stage = Stage::start;
  uint64_t id = 0;      // The inode, or the directory of the name.
  uint64_t offset = 0;  // The file is done up to here.
  std::string name;
  friend auto operator<=>(const Position&, const Position&) = default;
};

// Also the state of an unfinished receive, with the position that it has reached.
struct StreamHeader {
  SnapshotGuid guid{};
  std::string name;
  Timestamp time;
  uint64_t next_id = 0;
  SnapshotGuid base_guid{};
  std::string base_name;  // Empty for a full stream.
  Position position;      // Where a resumed stream begins.
  uint64_t total_bytes = 0;
};
std::string encode_header(const StreamHeader& header);
StreamHeader decode_header(std::string_view bytes);

struct ResumeToken {
  SnapshotGuid guid{};
  SnapshotGuid base_guid{};  // Zero for a full stream.
  Position position;
};
std::string encode_token(const ResumeToken& token);
// Throws EINVAL.
ResumeToken decode_token(std::string_view text);

namespace op {

struct Unlink {
  uint64_t directory = 0;
  std::string name;
};
struct Link {
  uint64_t directory = 0;
  std::string name;
  uint64_t id = 0;
};
struct Remove {
  uint64_t id = 0;
};
// Makes or changes an inode. Xattr, Data, Hole and Copy apply to the last of these.
struct Node {
  Inode inode;  // Without what follows from names, attributes and extents.
  std::optional<Timestamp> birth;
};
struct Xattr {
  std::string name;
  std::optional<std::string> value;  // Empty to remove it.
};
struct Data {
  FileRange range;
  Bytes bytes;  // They follow the encoded record.
};
struct Hole {
  FileRange range;
};
struct Copy {
  FileRange range;
  bool from_base = false;  // Or else from bytes that come earlier in the new snapshot.
  uint64_t source = 0;
  uint64_t source_offset = 0;
};
struct End {};

}  // namespace op

// The index of a type is its number in the stream.
using Operation = std::variant<op::End, op::Unlink, op::Link, op::Remove, op::Node, op::Xattr,
                               op::Data, op::Hole, op::Copy>;

std::string encode_operation(const Operation& operation);
// Checks all that a record can get wrong by itself. Ids must be below `next_id`.
Operation decode_operation(Decoder& in, uint64_t next_id);

// For a stream whose checksums hold, but that no sender would write.
[[noreturn]] void refuse_stream(std::string_view why);

}  // namespace mendfs
