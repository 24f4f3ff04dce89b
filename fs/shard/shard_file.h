#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "fs/crypt/keys.h"
#include "fs/disk/io.h"
#include "fs/shard/layout.h"

// The bytes of a shard file, and its name. See docs/format/stripes.md.

namespace mendfs {

struct ShardName {
  StripeId stripe{};
  int shard = 0;

  // Both from the member's root.
  [[nodiscard]] std::string directory() const;
  [[nodiscard]] std::string path() const;
  [[nodiscard]] std::string draft_path() const { return path() + ".new"; }
  // The shard that a file holds, or was going to hold. The file's directory is not looked at.
  static std::optional<ShardName> parse(const std::string& file_name);

  auto operator<=>(const ShardName&) const = default;
};

struct ShardHeader {
  PoolId pool{};
  StripeId stripe{};
  uint64_t salt = 0;
  uint16_t shard = 0;
  uint16_t shards = 0;
  uint32_t rows = 0;
  CodeId code{};
  uint32_t length = 0;
  uint32_t cell_bytes = 0;
  uint32_t piece_bytes = 0;
};

ShardHeader shard_header(const PoolId& pool, const StripeLayout& layout, int shard);
std::string encode_shard_header(const ShardHeader& header);
// Throws EIO.
ShardHeader decode_shard_header(std::string_view bytes);

// A shard in memory, ready to be written.
class ShardImage {
 public:
  // `body` is the shard's cells in order, in aligned parts that `owner` keeps alive.
  ShardImage(const PoolId& pool, SharedKeys keys, const StripeLayout& layout, int shard,
             std::vector<Bytes> body, std::shared_ptr<const void> owner);

  [[nodiscard]] uint64_t digest() const { return digest_; }
  [[nodiscard]] uint64_t bytes() const { return bytes_; }
  [[nodiscard]] ShardName name() const { return name_; }
  // Writes it under its draft name, and returns the file, which is not synced. `roomy` lets it
  // take memory for an encrypted copy of itself.
  [[nodiscard]] std::unique_ptr<File> write_draft(Directory& directory, bool roomy) const;

 private:
  void write_encrypted(File& file, bool roomy) const;

  SharedKeys keys_;
  ShardHeader header_;
  ShardName name_;
  uint64_t digest_ = 0;
  uint64_t bytes_;
  Buffer head_;  // With keys it is made as the shard is written, and is not among the parts.
  std::vector<Bytes> parts_;
  std::shared_ptr<const void> owner_;
};

// Makes a draft the durable shard. An older copy is replaced in one step, so its good blocks are
// never lost. If there can be none, one commit of the member's journal does for bytes and name.
void finish_draft(Directory& directory, ShardName name, File& draft, bool first_copy);
// Makes the names of these shards durable.
void sync_names(Directory& directory, std::span<const ShardName> names);

// An open shard file, with its checksums in memory. Thread-safe.
class ShardFile {
 public:
  // What to open, and what the stripe table says that it holds.
  struct Expected {
    ShardHeader header;
    uint64_t digest = 0;
    uint64_t head_bytes = 0;
    SharedKeys keys;
  };
  ShardFile(Directory& directory, const Expected& expected);

  // What is wrong with its size, header or checksums, if anything. Blocks may still be good.
  [[nodiscard]] const std::string& flaw() const { return flaw_; }
  // Reads whole blocks from an offset in the body, and sets one flag for each that is good.
  void read(uint64_t offset, MutableBytes into, std::span<uint8_t> good) const;
  // The same by File::try_read. True if all blocks came and are good.
  [[nodiscard]] bool try_read(uint64_t offset, MutableBytes into) const;

 private:
  // Decrypts them too. True if all are good. Sets the flags, if there are any.
  bool check(uint64_t offset, MutableBytes blocks, std::span<uint8_t> good) const;
  [[nodiscard]] bool has_sound_head() const;

  Expected expected_;
  std::unique_ptr<File> file_;
  Buffer head_;
  uint64_t seed_;
  std::string flaw_;
};

}  // namespace mendfs
