#include "fs/meta/commit_record.h"

#include <algorithm>

#include "base/bytes.h"
#include "base/random.h"
#include "fs/meta/keys.h"

namespace mendfs {
namespace {

// Bounds what a record can make its reader allocate.
constexpr size_t kMostSharedBytes = 32;
constexpr int kWriterShift = 32;

}  // namespace

uint64_t first_commit_of(uint64_t epoch, bool encrypted) {
  const uint64_t start = encrypted ? random_u64() % INT32_MAX : 0;
  return (std::min<uint64_t>(epoch, INT32_MAX) << kWriterShift) + start;
}

bool same_writer(uint64_t commit, uint64_t other) { return (commit ^ other) >> kWriterShift == 0; }

std::string commit_key(uint64_t number) { return key_in(Table::commit).u64(number).take(); }

bool in_commit_table(std::string_view key) {
  return key.starts_with(static_cast<char>(Table::commit));
}

std::string encode_commit_record(uint64_t base, const Changes& changes) {
  Encoder out;
  out.varint(base);
  std::string_view previous;
  for (const auto& [key, value] : changes) {
    const auto shared = static_cast<size_t>(std::ranges::mismatch(key, previous).in1 - key.begin());
    out.varint(shared).string(std::string_view(key).substr(shared));
    previous = std::string_view(key).substr(0, kMostSharedBytes);
  }
  return out.take();
}

CommitRecord decode_commit_record(std::string_view bytes) {
  Decoder in(bytes, "commit record");
  CommitRecord record;
  record.base = in.varint();
  std::string_view previous;
  while (!in.done()) {
    std::string key(previous.substr(0, in.varint(std::min(previous.size(), kMostSharedBytes))));
    key += in.string();
    in.expect(key > previous && key.size() <= kMostKeyBytes);
    previous = record.keys.emplace_back(std::move(key));
  }
  return record;
}

std::string time_key() { return commit_key(UINT64_MAX); }

std::string encode_commit_time(uint64_t number, int64_t time) {
  return Encoder().u64(number).u64(time).take();
}

int64_t decode_commit_time(uint64_t number, std::string_view bytes) {
  Decoder in(bytes, "commit time");
  return bytes.size() == 16 && in.u64() == number ? static_cast<int64_t>(in.u64()) : 0;
}

std::string encode_mark(const PoolId& pool, CommitId id) {
  const std::string body = Encoder().u64(id.number).u64(id.base).take();
  return Encoder().bytes(body).u64(checksum(as_bytes(body), checksum(pool))).take();
}

CommitId decode_mark(const PoolId& pool, std::string_view bytes) {
  if (bytes.size() != kMarkBytes) return {};
  Decoder in(bytes, "mark");
  const CommitId id{in.u64(), in.u64()};
  return encode_mark(pool, id) == bytes ? id : CommitId{};
}

}  // namespace mendfs
