#include "fs/meta/run_file.h"

#include <algorithm>

#include "base/random.h"
#include "fs/disk/label.h"
#include "fs/meta/keys.h"

namespace mendfs {
namespace {

// Compresses to about a sector or two.
constexpr size_t kRunPieceBytes = 16 * kKiB;
constexpr size_t kRunIoBytes = kMiB;

std::string draft_path(const std::string& path) { return path + ".new"; }

std::string place_of_slab(const Run& run, uint64_t offset) {
  return Encoder().u8('r').u64(run.id).u64(offset).take();
}

}  // namespace

void make_checkpoint_directory(Directory& directory) {
  const std::vector<DirectoryEntry> entries = directory.list(".");
  if (std::ranges::none_of(entries, [](const auto& e) { return is_label_file(e.name, false); })) {
    fail(ENOENT, "its label is gone");
  }
  const auto found = std::ranges::find(entries, kCheckpointDirectory, &DirectoryEntry::name);
  if (found != entries.end() && found->is_directory) return;
  directory.remove(kCheckpointDirectory);
  directory.make_directory(kCheckpointDirectory);
  directory.sync(".");
}

MirrorWriter::MirrorWriter(Disks disks, std::string path)
    : all_(std::move(disks)), left_(all_), path_(std::move(path)) {}

MirrorWriter::~MirrorWriter() {
  if (finished_ ? left_.size() == all_.size() : written_ == 0) return;
  Disks disks = all_;
  try {
    run_on_each(disks, [draft = draft_path(path_)](Directory& d) { d.remove(draft); });
  } catch (const std::exception&) {
    return;  // The next checkpoint removes it.
  }
}

void MirrorWriter::append(std::string_view bytes) {
  pending_ += bytes;
  if (pending_.size() >= kRunIoBytes) write(false);
}

Disks MirrorWriter::finish() {
  write(true);
  finished_ = true;
  return left_;
}

void MirrorWriter::write(bool last) {
  const auto bytes = std::make_shared<const std::string>(std::exchange(pending_, {}));
  const uint64_t offset = std::exchange(written_, written_ + bytes->size());
  const auto failure = run_on_each(left_, [=, path = path_](Directory& directory) {
    if (offset == 0) make_checkpoint_directory(directory);
    auto file = directory.open(draft_path(path), offset == 0 ? OpenMode::create : OpenMode::update,
                               Caching::buffered);
    if (!bytes->empty()) write_at(*file, offset, as_bytes(*bytes));
    if (!last) return;
    file->sync();
    file.reset();
    directory.rename(draft_path(path), path);
  });
  if (left_.empty()) throw failure.value_or(Error(EIO, "no disk takes a checkpoint"));
}

RunWriter::RunWriter(Disks disks, SharedKeys keys)
    : keys_(std::move(keys)), run_{.id = random_u64()}, file_(std::move(disks), run_.path()) {}

void RunWriter::add(std::string_view key, std::optional<std::string_view> value) {
  const uint64_t bytes = key.size() + value.value_or("").size();
  // A large value gets a piece of its own, so that its damage costs no other record.
  if (piece_bytes_.size() + bytes > kRunPieceBytes) end_piece();
  if (piece_bytes_.empty()) piece_.first = key;
  encode_run_record(piece_bytes_, piece_.last, key, value);
  piece_.last = key;
  ++run_.records;
  run_.record_bytes += bytes;
  const bool tail = key.starts_with(static_cast<char>(Table::tail));
  if (tail) run_.tail_bytes += bytes;
  if (value) return;
  ++run_.erasures;
  run_.erases_tail |= tail;
}

Run RunWriter::finish() {
  end_piece();
  run_.index = store(encode_run_index(pieces_));
  file_.finish();
  return run_;
}

Slab RunWriter::store(std::string_view bytes) {
  std::string packed = compress_slab(bytes);
  if (keys_) packed = keys_->seal(place_of_slab(run_, file_.size()), packed);
  const Slab slab{file_.size(), packed.size(), checksum(as_bytes(packed), run_.id + file_.size())};
  file_.append(packed);
  return slab;
}

void RunWriter::end_piece() {
  if (piece_bytes_.empty()) return;
  piece_.slab = store(piece_bytes_);
  pieces_.push_back(std::exchange(piece_, {}));
  piece_bytes_.clear();
}

bool RunReader::matches(const Slab& slab, std::string_view bytes) const {
  const SharedKeys& keys = members_.keys();
  return checksum(as_bytes(bytes), run_.id + slab.offset) == slab.checksum &&
         (!keys || keys->unseal(place_of_slab(run_, slab.offset), bytes));
}

std::string RunReader::unpack(const Slab& slab) {
  std::string bytes = fetch(slab).value_or("");
  if (const SharedKeys& keys = members_.keys()) {
    bytes = keys->unseal(place_of_slab(run_, slab.offset), bytes).value_or("");
  }
  return decompress_slab(bytes);
}

std::optional<std::string> RunReader::fetch(const Slab& slab) {
  const uint64_t generation = members_.generation();
  if (const auto lost = lost_.find(slab.offset); lost != lost_.end()) {
    if (lost->second == generation) return std::nullopt;
  }
  Disks disks = online_disks(members_);
  std::ranges::stable_partition(disks, &Disk::is_ssd);
  std::vector<std::string> damaged;
  for (size_t tried = 0; tried < disks.size(); ++tried, ++first_choice_) {
    try {
      std::string bytes =
          ask_disk(*disks[first_choice_ % disks.size()], [slab, path = run_.path()](Directory& d) {
            const auto file = d.open(path, OpenMode::read, Caching::buffered);
            file->prefetch(round_down(slab.offset, kRunIoBytes), kRunIoBytes);
            return read_range(*file, slab.offset, slab.bytes);
          });
      if (matches(slab, bytes)) return bytes;
      damaged.push_back(std::move(bytes));
    } catch (const Error& error) {
      rethrow_shortage(error);
    }
  }
  if (std::string voted = vote_on_bytes(damaged); matches(slab, voted)) return voted;
  lost_[slab.offset] = generation;
  return std::nullopt;
}

const std::vector<RunPiece>* RunReader::index() {
  const MutexLock lock(mutex_);
  try {
    if (!index_) index_ = decode_run_index(unpack(run_.index));
    return &*index_;
  } catch (const Error& error) {
    rethrow_shortage(error);
    return nullptr;
  }
}

RunReader::Records RunReader::records(size_t piece) {
  const RunPiece& wanted = index()->at(piece);
  const MutexLock lock(mutex_);
  auto& [number, records] = cached_.at(piece % cached_.size());
  if (records && number == piece) return records;
  try {
    auto found = decode_run_records(unpack(wanted.slab));
    if (found.empty() || found.front().key != wanted.first || found.back().key != wanted.last) {
      return nullptr;
    }
    auto fresh = std::make_shared<const std::vector<RunRecord>>(std::move(found));
    if (wanted.slab.bytes > 2 * kRunPieceBytes) return fresh;
    number = piece;
    return records = std::move(fresh);
  } catch (const Error& error) {
    rethrow_shortage(error);
    return nullptr;
  }
}

std::vector<Slab> RunReader::all_slabs() {
  const std::vector<RunPiece>* pieces = index();
  if (pieces == nullptr) fail(EIO, "no member has the index of {}", run_.path());
  std::vector<Slab> slabs;
  for (const RunPiece& piece : *pieces) slabs.push_back(piece.slab);
  slabs.push_back(run_.index);
  return slabs;
}

void RunReader::copy_to(Disks disks) {
  MirrorWriter file(std::move(disks), run_.path());
  for (const Slab& slab : all_slabs()) {
    MutexLock lock(mutex_);
    const std::optional<std::string> bytes = fetch(slab);
    lock.unlock();
    if (!bytes) fail(EIO, "no member has byte {} of {}", slab.offset, run_.path());
    file.append(*bytes);
  }
  file.finish();
}

void RunReader::verify_on(Disk& disk) {
  std::string window;
  uint64_t start = 0;
  for (const Slab& slab : all_slabs()) {
    if (slab.offset + slab.bytes > start + window.size()) {
      start = slab.offset;
      const uint64_t length = std::min(slab.bytes + kRunIoBytes, run_.file_bytes() - start);
      window = ask_disk(disk, [=, path = run_.path()](Directory& directory) {
        return read_range(*directory.open(path, OpenMode::read, Caching::direct), start, length);
      });
    }
    if (!matches(slab, std::string_view(window).substr(slab.offset - start, slab.bytes))) {
      fail(EIO, "{} is damaged at byte {}", run_.path(), slab.offset);
    }
  }
}

}  // namespace mendfs
