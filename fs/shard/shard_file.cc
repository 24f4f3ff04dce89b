#include "fs/shard/shard_file.h"

#include <endian.h>

#include <algorithm>
#include <charconv>
#include <cstring>
#include <set>
#include <utility>

#include "base/wire.h"
#include "fs/disk/members.h"
#include "fs/shard/shard_cipher.h"

namespace mendfs {
namespace {

constexpr std::string_view kMagic = "mendfs-s";
constexpr uint32_t kShardVersion = 1;
constexpr size_t kCheckedBytes = kShardHeaderBytes - 8;
constexpr int kStripesPerDirectoryBits = 10;
constexpr size_t kIdDigits = 16;
// As large as the chunks of open stripes, so that either reuses the other's memory.
constexpr uint64_t kEncryptedChunkBytes = 2 * kMiB;

// The header's own checksum covers pool, stripe, salt and shard, so it seeds those of the blocks.
uint64_t seed_of(std::string_view header) {
  return checksum(as_bytes(header.substr(0, kCheckedBytes)));
}

uint64_t stored_checksum(const uint8_t* block, uint64_t seed, uint64_t offset) {
  return htobe64(checksum({block, kBlockBytes}, seed + offset));
}

uint8_t* checksum_entry(const Buffer& head, uint64_t offset) {
  return head.data() + kShardHeaderBytes + offset / kBlockBytes * 8;
}

uint8_t* tag_entry(const Buffer& head, uint64_t block) {
  return head.data() + kShardHeaderBytes + block * kTagBytes;
}

std::string describe_head(Bytes head, const ShardHeader& expected) {
  try {
    const ShardHeader found = decode_shard_header(as_text(head));
    if (found.pool != expected.pool) return "it belongs to another pool";
    if (found.stripe != expected.stripe || found.shard != expected.shard) {
      return fmt::format("it holds shard {} of stripe {}", found.shard, raw(found.stripe));
    }
    return found.salt != expected.salt ? "it is stale" : "its checksums are damaged";
  } catch (const Error&) {
    return "its header is damaged";
  }
}

}  // namespace

std::string ShardName::directory() const {
  return fmt::format("{}/{:x}", kShardDirectory, raw(stripe) >> kStripesPerDirectoryBits);
}

std::string ShardName::path() const {
  return fmt::format("{}/{:016x}.{}", directory(), raw(stripe), shard);
}

std::optional<ShardName> ShardName::parse(const std::string& file_name) {
  if (file_name.size() < kIdDigits + 2 || file_name[kIdDigits] != '.') return std::nullopt;
  const char* text = file_name.data();
  uint64_t id = 0;
  uint8_t shard = 0;
  if (std::from_chars(text, text + kIdDigits, id, 16).ptr != text + kIdDigits ||
      std::from_chars(text + kIdDigits + 1, text + file_name.size(), shard).ec != std::errc{}) {
    return std::nullopt;
  }
  return ShardName{StripeId{id}, shard};
}

ShardHeader shard_header(const PoolId& pool, const StripeLayout& layout, int shard) {
  const Stripe& stripe = layout.stripe;
  return {.pool = pool,
          .stripe = stripe.id,
          .salt = stripe.salt,
          .shard = static_cast<uint16_t>(shard),
          .shards = static_cast<uint16_t>(stripe.disks.size()),
          .rows = layout.scheme->rows,
          .code = stripe.code,
          .length = stripe.length,
          .cell_bytes = stripe.cell_bytes,
          .piece_bytes = stripe.piece_bytes};
}

std::string encode_shard_header(const ShardHeader& header) {
  Encoder out;
  out.bytes(kMagic).u32(kShardVersion).bytes(as_text(header.pool));
  out.u64(raw(header.stripe)).u64(header.salt).u16(header.shard).u16(header.shards);
  out.u32(header.rows).u32(raw(header.code));
  out.u32(header.length).u32(header.cell_bytes).u32(header.piece_bytes);
  std::string bytes = out.take();
  bytes.resize(kCheckedBytes);
  return bytes + Encoder().u64(seed_of(bytes)).take();
}

ShardHeader decode_shard_header(std::string_view bytes) {
  Decoder whole(bytes, "shard header");
  Decoder in(whole.bytes(kCheckedBytes), "shard header");
  in.expect(whole.u64() == seed_of(bytes));
  in.expect(in.bytes(kMagic.size()) == kMagic && in.u32() == kShardVersion);
  ShardHeader header;
  std::ranges::copy(as_bytes(in.bytes(header.pool.size())), header.pool.begin());
  header.stripe = StripeId{in.u64()};
  header.salt = in.u64();
  header.shard = in.u16();
  header.shards = in.u16();
  header.rows = in.u32();
  header.code = CodeId{in.u32()};
  header.length = in.u32();
  header.cell_bytes = in.u32();
  header.piece_bytes = in.u32();
  return header;
}

ShardImage::ShardImage(const PoolId& pool, SharedKeys keys, const StripeLayout& layout, int shard,
                       std::vector<Bytes> body, std::shared_ptr<const void> owner)
    : keys_(std::move(keys)),
      header_(shard_header(pool, layout, shard)),
      name_{layout.stripe.id, shard},
      bytes_(layout.file_bytes()),
      parts_(std::move(body)),
      owner_(std::move(owner)) {
  require(layout.scheme->encrypted == (keys_ != nullptr));
  if (keys_) {
    digest_ = keyed_digest(*keys_, header_, parts_);
    return;
  }
  const std::string header = encode_shard_header(header_);
  head_ = Buffer(layout.head_bytes());
  std::ranges::fill(head_.span(), 0);
  std::ranges::copy(as_bytes(header), head_.data());
  const uint64_t seed = seed_of(header);
  uint64_t offset = 0;
  for (const Bytes part : parts_) {
    for (size_t at = 0; at < part.size(); at += kBlockBytes, offset += kBlockBytes) {
      const uint64_t sum = stored_checksum(&part[at], seed, offset);
      std::memcpy(checksum_entry(head_, offset), &sum, sizeof sum);
    }
  }
  require(offset == layout.body_bytes());
  parts_.insert(parts_.begin(), head_.span());
  digest_ = checksum(head_.span());
}

// Readers still use the plain bytes. Without room for a copy, the body passes through a small
// buffer and the head with its tags comes last, which costs a hard disk seeks.
void ShardImage::write_encrypted(File& file, bool roomy) const {
  const uint64_t body_bytes = uint64_t{header_.rows} * header_.cell_bytes;
  const Buffer head(bytes_ - body_bytes);
  std::ranges::fill(head.span(), 0);
  std::ranges::copy(as_bytes(seal_shard_header(*keys_, header_, digest_)), head.data());
  Cipher cipher = shard_cipher(*keys_, header_, digest_);
  const bool at_once = roomy || body_bytes <= kEncryptedChunkBytes;
  std::vector<Buffer> chunks;
  std::vector<Bytes> pending{head.span()};
  auto part = parts_.begin();
  size_t used = 0;
  for (uint64_t start = 0; start < body_bytes; start += kEncryptedChunkBytes) {
    const uint64_t length = std::min(kEncryptedChunkBytes, body_bytes - start);
    if (at_once || start == 0) chunks.emplace_back(std::min(kEncryptedChunkBytes, body_bytes));
    const MutableBytes chunk = chunks.back().span().first(length);
    for (size_t at = 0; at < length; at += kBlockBytes, used += kBlockBytes) {
      for (; used == part->size(); used = 0) ++part;
      cipher.encrypt((start + at) / kBlockBytes, part->subspan(used, kBlockBytes), &chunk[at],
                     tag_entry(head, (start + at) / kBlockBytes));
    }
    at_once ? pending.push_back(chunk) : write_at(file, head.size() + start, chunk);
  }
  file.write(0, pending);
}

std::unique_ptr<File> ShardImage::write_draft(Directory& directory, bool roomy) const {
  directory.make_directory(name_.directory());
  try {
    auto file = directory.open(name_.draft_path(), OpenMode::create, Caching::direct);
    file->expect_size(bytes_);
    keys_ ? write_encrypted(*file, roomy) : file->write(0, parts_);
    return file;
  } catch (const Error&) {
    directory.remove(name_.draft_path());
    throw;
  }
}

void finish_draft(Directory& directory, ShardName name, File& draft, bool first_copy) {
  const bool early = first_copy && directory.is_local();  // Others have no journal to share.
  if (early) directory.rename(name.draft_path(), name.path());
  try {
    draft.sync();
  } catch (const Error&) {
    directory.remove(early ? name.path() : name.draft_path());
    throw;
  }
  if (!early) directory.rename(name.draft_path(), name.path());
  sync_names(directory, {&name, 1});
}

void sync_names(Directory& directory, std::span<const ShardName> names) {
  std::set<std::string> folders;
  for (const ShardName& name : names) folders.insert(name.directory());
  for (const std::string& folder : folders) directory.sync(folder);
  // Whoever made a folder may not have synced its name yet.
  directory.sync(kShardDirectory);
}

ShardFile::ShardFile(Directory& directory, const Expected& expected)
    : expected_(expected),
      file_(directory.open(ShardName{expected.header.stripe, expected.header.shard}.path(),
                           OpenMode::read, Caching::direct)),
      head_(expected.head_bytes),
      seed_(seed_of(encode_shard_header(expected.header))) {
  const size_t got = file_->read(0, head_.span());
  std::ranges::fill(head_.span().subspan(got), 0);
  const uint64_t size = file_->size();
  const uint64_t right = head_.size() + uint64_t{expected.header.rows} * expected.header.cell_bytes;
  if (size != right) {
    flaw_ = fmt::format("it has {} bytes instead of {}", size, right);
  } else if (!has_sound_head()) {
    flaw_ = describe_head(head_.span(), expected.header);
  }
}

// A tag is checked along with its block.
bool ShardFile::has_sound_head() const {
  if (!expected_.keys) return checksum(head_.span()) == expected_.digest;
  const ShardHeader& header = expected_.header;
  const uint8_t* padding =
      tag_entry(head_, uint64_t{header.rows} * header.cell_bytes / kBlockBytes);
  const Bytes head = head_.span();
  return as_text(head).starts_with(seal_shard_header(*expected_.keys, header, expected_.digest)) &&
         std::all_of(padding, head.data() + head.size(), std::logical_not());
}

void ShardFile::read(uint64_t offset, MutableBytes into, std::span<uint8_t> good) const {
  const size_t got = file_->read(head_.size() + offset, into);
  check(offset, into.first(round_down(got, kBlockBytes)), good);
}

bool ShardFile::try_read(uint64_t offset, MutableBytes into) const {
  return flaw_.empty() && file_->try_read(head_.size() + offset, into) && check(offset, into, {});
}

bool ShardFile::check(uint64_t offset, MutableBytes blocks, std::span<uint8_t> good) const {
  std::optional<Cipher> cipher;
  if (expected_.keys) cipher = shard_cipher(*expected_.keys, expected_.header, expected_.digest);
  const auto is_good = [&](uint8_t* block, uint64_t at) {
    const uint64_t number = at / kBlockBytes;
    if (cipher)
      return cipher->decrypt(number, {block, kBlockBytes}, block, tag_entry(head_, number));
    const uint64_t sum = stored_checksum(block, seed_, at);
    return std::memcmp(checksum_entry(head_, at), &sum, sizeof sum) == 0;
  };
  bool all = true;
  for (size_t at = 0; at < blocks.size(); at += kBlockBytes) {
    const bool passed = is_good(&blocks[at], offset + at);
    if (!good.empty()) good[at / kBlockBytes] = passed;
    all = all && passed;
  }
  return all;
}

}  // namespace mendfs
