#include "fs/meta/journal.h"

#include <isa-l/crc.h>

#include <algorithm>
#include <bit>

#include "base/wire.h"

namespace mendfs {
namespace {

// RocksDB cuts a log into blocks, and a record into fragments that cross no block's end.
constexpr size_t kLogBlockBytes = 32768;
constexpr size_t kFragmentHeaderBytes = 7;
enum class Fragment : uint8_t { whole = 1, first, middle, last };

uint64_t little_endian(std::string_view bytes) {
  uint64_t value = 0;
  for (size_t i = bytes.size(); i > 0; --i) value = value << 8 | static_cast<uint8_t>(bytes[i - 1]);
  return value;
}

// The bytes of the sound fragment at the start, with its header. Zero if there is none.
size_t fragment_size(std::string_view bytes) {
  constexpr uint32_t kCrcMask = 0xa282ead8;
  if (bytes.size() < kFragmentHeaderBytes || bytes[6] < 1 || bytes[6] > 4) return 0;
  const size_t size = kFragmentHeaderBytes + little_endian(bytes.substr(4, 2));
  if (size > bytes.size()) return 0;
  auto* covered = const_cast<uint8_t*>(as_bytes(bytes.substr(6)).data());
  const uint32_t crc = ~crc32_iscsi(covered, static_cast<int>(size - 6), ~0U);
  return std::rotr(crc, 15) + kCrcMask == little_endian(bytes.substr(0, 4)) ? size : 0;
}

bool is_padding(std::string_view bytes) {
  return bytes.size() < kFragmentHeaderBytes || bytes.find_first_not_of('\0') == bytes.npos;
}

// A user's file in a tail record may look like a log. But only true fragments lead up to the end
// of the block.
std::string_view skip_damage(std::string_view block) {
  for (block.remove_prefix(1); !block.empty(); block.remove_prefix(1)) {
    std::string_view rest = block;
    while (const size_t size = fragment_size(rest)) rest.remove_prefix(size);
    if (rest.size() < block.size() && is_padding(rest)) break;
  }
  return block;
}

struct LoggedCommit {
  CommitId id;
  uint64_t previous = 0;
  int64_t time = 0;
};

// RocksDB's own parser aborts on some input. Throws EIO unless the batch is a commit.
LoggedCommit read_batch(std::string_view batch, Changes* changes) {
  constexpr size_t kBatchHeaderBytes = 12;
  enum class Tag : uint8_t { erase = 0, put = 1, erase_once = 7 };
  const auto number_in = [](std::string_view key) {
    return Decoder(key.substr(1), "commit key").u64();
  };
  LoggedCommit commit;
  Decoder in(batch, "batch");
  in.bytes(kBatchHeaderBytes);
  while (!in.done()) {
    const Tag tag{in.u8()};
    const std::string_view key = in.string();
    in.expect(!key.empty() && (tag == Tag::erase || tag == Tag::put || tag == Tag::erase_once));
    const std::string_view value = tag == Tag::put ? in.string() : "";
    if (!in_commit_table(key)) {
      if (changes == nullptr) continue;
      (*changes)[std::string(key)] =
          tag == Tag::put ? std::optional<std::string>(value) : std::nullopt;
    } else if (tag != Tag::put) {
      commit.previous = number_in(key);
    } else if (key == time_key()) {
      commit.time = decode_commit_time(commit.id.number, value);
    } else if (const uint64_t number = number_in(key)) {
      commit.id = {number, Decoder(value, "commit record").varint(number)};
    }
  }
  in.expect(commit.id.number != 0);
  return commit;
}

// A batch also holds the attempts that failed since its base, but not those of an earlier writer.
bool applies_to(CommitId batch, uint64_t commit) {
  return commit == batch.base ||
         (batch.base < commit && commit < batch.number && same_writer(commit, batch.number));
}

}  // namespace

std::vector<std::string> read_log_records(std::string_view log) {
  std::vector<std::string> records;
  std::optional<std::string> unfinished;
  for (size_t start = 0; start < log.size(); start += kLogBlockBytes) {
    for (std::string_view block = log.substr(start, kLogBlockBytes);
         block.size() >= kFragmentHeaderBytes;) {
      const size_t size = fragment_size(block);
      if (size == 0) {
        unfinished.reset();
        block = skip_damage(block);
        continue;
      }
      const auto kind = static_cast<Fragment>(block[6]);
      if (kind == Fragment::whole || kind == Fragment::first) unfinished.emplace();
      if (unfinished) *unfinished += block.substr(0, size).substr(kFragmentHeaderBytes);
      if (unfinished && (kind == Fragment::whole || kind == Fragment::last)) {
        records.push_back(*std::exchange(unfinished, std::nullopt));
      }
      block.remove_prefix(size);
    }
  }
  return records;
}

bool is_whole_log(std::string_view log) {
  for (size_t start = 0; start < log.size(); start += kLogBlockBytes) {
    std::string_view block = log.substr(start, kLogBlockBytes);
    const bool full = block.size() == kLogBlockBytes;
    while (const size_t size = fragment_size(block)) block.remove_prefix(size);
    if (block.size() >= (full ? kFragmentHeaderBytes : 1)) return false;
  }
  return true;
}

std::map<uint64_t, uint64_t> Journal::add_log(std::string_view log) {
  std::map<uint64_t, uint64_t> previous;
  for (std::string& batch : read_log_records(log)) {
    const uint64_t sequence = little_endian(std::string_view(batch).substr(0, 8));
    if (const auto before = add_batch(std::move(batch))) previous[sequence] = *before;
  }
  return previous;
}

std::map<uint64_t, uint64_t> Journal::add_records(uint64_t offset, std::string_view records) {
  return add_log(std::string(offset % kLogBlockBytes, 0).append(records));
}

std::optional<uint64_t> Journal::add_batch(std::string batch) {
  try {
    const LoggedCommit read = read_batch(batch, nullptr);
    // A replica's first batch says nothing of how its commit came about.
    if (read.id.base < read.id.number) {
      entries_.emplace(read.id.number, Entry{read.id.base, std::move(batch)});
    }
    return read.previous;
  } catch (const Error&) {
    return std::nullopt;
  }
}

Journal::Lineage Journal::lineage(uint64_t commit) const {
  Lineage lineage;
  lineage.journal_ = this;
  lineage.last_ = commit;
  for (auto at = entries_.find(commit); at != entries_.end(); at = entries_.find(at->second.base)) {
    lineage.batches_.push_back({at->first, at->second.base});
  }
  return lineage;
}

uint64_t Journal::reach(const std::set<uint64_t>& starts) const {
  std::set<uint64_t> reached = starts;
  for (const auto& [number, entry] : entries_) {
    const CommitId batch{number, entry.base};
    if (reached.contains(batch.base) ||
        std::ranges::any_of(starts, [&](uint64_t start) { return applies_to(batch, start); })) {
      reached.insert(number);
    }
  }
  return reached.empty() ? 0 : *reached.rbegin();
}

uint64_t Journal::last_acknowledged() const {
  uint64_t last = 0;
  for (const auto& [number, entry] : entries_) last = std::max(last, entry.base);
  return last;
}

bool Journal::Lineage::includes(uint64_t commit) const {
  return commit == last_ ||
         std::ranges::any_of(batches_, [&](CommitId batch) { return applies_to(batch, commit); });
}

Changes Journal::Lineage::changes() const {
  Changes changes;
  for (auto batch = batches_.rbegin(); batch != batches_.rend(); ++batch) {
    read_batch(journal_->entries_.at(batch->number).batch, &changes);
  }
  return changes;
}

int64_t Journal::Lineage::time() const {
  if (batches_.empty()) return 0;
  return read_batch(journal_->entries_.at(last_).batch, nullptr).time;
}

}  // namespace mendfs
