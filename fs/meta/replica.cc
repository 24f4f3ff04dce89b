#include "fs/meta/replica.h"

#include <rocksdb/convenience.h>
#include <rocksdb/db.h>

#include <cerrno>
#include <utility>

#include "base/wire.h"
#include "fs/disk/label.h"
#include "fs/meta/cold_read.h"
#include "fs/meta/rocks_file_system.h"
#include "fs/meta/rocks_options.h"

namespace mendfs {
namespace {

using Mode = ReplicaOptions::Mode;

// A hung disk ties up one thread of each kind until its deadline.
constexpr int kBackgroundThreads = 4;
// On a full disk, changes stay in the log for longer, so that deletes can make room first.
constexpr uint64_t kFullDiskBufferFactor = 4;
constexpr uint64_t kMostTidiedBytes = 48 * kMiB;

rocksdb::WriteBatch batch_of(const Changes& changes) {
  rocksdb::WriteBatch batch;
  for (const auto& [key, value] : changes) {
    require((value ? batch.Put(key, *value) : batch.Delete(key)).ok());
  }
  return batch;
}

void make_folder(const ReplicaFolder& folder) {
  if (!folder.member().make_directory(folder.path(""))) fail(EEXIST, "a replica is in the way");
  folder.member().sync(".");
}

// A killed process may have left a log that is not durable yet.
void sync_logs(const ReplicaFolder& folder) {
  for (const std::string& name : folder.logs()) folder.open(name, OpenMode::update)->sync();
}

}  // namespace

Batch::Batch(const Changes& changes) : bytes_(batch_of(changes).Data()) {}

Batch::Batch(const Changes& changes, CommitId id, int64_t time) : id_(id) {
  rocksdb::WriteBatch batch = batch_of(changes);
  require(batch.Put(commit_key(id.number), encode_commit_record(id.base, changes)).ok());
  require(batch.Put(time_key(), encode_commit_time(id.number, time)).ok());
  bytes_ = batch.Data();
}

struct Replica::Database {
  std::shared_ptr<ReplicaFiles> files;
  std::unique_ptr<rocksdb::Env> env;
  std::unique_ptr<rocksdb::DB> db;

  bool check(const rocksdb::Status& status) const {
    if (!status.ok()) files->record_failure(error_from(status));
    return status.ok();
  }

  [[nodiscard]] bool compact() const {
    rocksdb::CompactRangeOptions options;
    options.bottommost_level_compaction = rocksdb::BottommostLevelCompaction::kForceOptimized;
    return check(db->CompactRange(options, nullptr, nullptr));
  }

  // Background threads still delete files after they have woken the caller.
  void wait_until_idle() const {
    if (db->PauseBackgroundWork().ok()) check(db->ContinueBackgroundWork());
  }
};

class Replica::Cursor final : public RecordCursor {
 public:
  Cursor(Replica& replica, bool bulk) : replica_(replica), options_(read_options(bulk)) {
    if (replica.files().reads_exactly()) options_.readahead_size = 0;
    options_.iterate_upper_bound = &end_;
  }

  void seek(std::string_view from, std::string_view end) override {
    // An iterator that has met a bad block may keep something of that.
    if (!rocks_ || failed()) rocks_.reset(replica_.database_->db->NewIterator(options_));
    if (end.empty()) {
      end_bytes_.assign(kMostKeyBytes + 1, '\xff');
    } else {
      end_bytes_ = end;
    }
    end_ = end_bytes_;
    rocks_->Seek(from);
    note_position();
  }

  void next() override {
    rocks_->Next();
    note_position();
  }

  [[nodiscard]] std::string_view key() const override { return rocks_->key().ToStringView(); }
  [[nodiscard]] std::string_view value() const override { return rocks_->value().ToStringView(); }

 private:
  void note_position() {
    at_ = rocks_->Valid() ? At::record : At::end;
    if (!valid() && !rocks_->status().ok()) {
      at_ = At::damage;
      replica_.note_read_failure(error_from(rocks_->status()));
    }
    ColdReadScope::check();
  }

  Replica& replica_;
  rocksdb::ReadOptions options_;
  std::string end_bytes_;
  rocksdb::Slice end_;  // RocksDB reads this at each step, so one iterator serves many scans.
  std::unique_ptr<rocksdb::Iterator> rocks_;
};

Replica::Replica(std::shared_ptr<Disk> disk, const ReplicaOptions& options)
    : options_(options),
      files_(std::make_shared<ReplicaFiles>(
          std::move(disk), options.keys, options.folder,
          options.mode == Mode::write || options.mode == Mode::create,
          options.mode == Mode::verify ? Caching::direct : Caching::buffered)) {
  if (options.mode == Mode::create) files_->change(make_folder);
  if (files_->writable()) files_->open_mark();
  open_database();
  files_->finish_log_write();
  if (options.mode != Mode::create) find_commit();
  // Sessions without a change each add a table.
  if (resting_ && newest_tables() >= 3 * uint64_t{kLevel0Files}) end_rest();
  refill_ballast();
  if (files_->failed()) throw failure();
}

Replica::~Replica() = default;

void Replica::open_database() {
  database_ = std::make_unique<Database>(
      files_, NewCompositeEnv(rocks_file_system(files_, options_.mode == Mode::tables)));
  rocksdb::Options options = rocks_options(options_, database_->env.get());
  if (files_->writable()) {
    options.env->IncBackgroundThreadsIfNeeded(kBackgroundThreads, rocksdb::Env::LOW);
    options.env->IncBackgroundThreadsIfNeeded(kBackgroundThreads, rocksdb::Env::HIGH);
    // Recovery turns the logs into a table, for which a full disk has no room.
    const auto full = std::make_shared<bool>();
    files_->change([full, needed = 2 * options_.buffer_bytes](const ReplicaFolder& folder) {
      *full = folder.member().space().free_bytes < needed;
      if (*full) sync_logs(folder);
    });
    options.avoid_flush_during_recovery = *full;
    if (*full && !options_.run_inline) options.write_buffer_size *= kFullDiskBufferFactor;
  }
  if (!database_->check(open_rocks(options, files_->writable(), database_->db))) throw failure();
}

// RocksDB skips a zeroed stretch of its log, or a lost file, without a word. But each batch erases
// the record of the one before, so a gap leaves two, or else takes the origin with it.
void Replica::find_commit() {
  const std::string origin = commit_key(0);
  Cursor cursor(*this, false);
  cursor.seek(origin, commit_key(UINT64_MAX));
  if (cursor.valid() && cursor.key() == origin) {
    if (cursor.value() != as_text(options_.pool)) fail(EIO, "it is of another pool");
    cursor.next();
    if (cursor.valid()) {
      number_ = Decoder(cursor.key().substr(1), "commit key").u64();
      cursor.next();
    }
  }
  if (cursor.failed()) {
    number_ = 0;
    if (options_.mode == Mode::tables) return;
    throw failure();
  }
  if (number_ == 0) fail(EIO, "its first commits are missing");
  if (cursor.valid()) fail(EIO, "the commits after number {} are missing", number());
}

bool Replica::stalled() const {
  return files_->failed() && disk().online() && is_shortage(files_->failure().code());
}

Error Replica::failure() const {
  return damaged() && !files_->failed() ? Error(EIO, damage_) : files_->failure();
}

void Replica::note_damage(const std::string& what) {
  std::call_once(first_damage_, [&] { damage_ = what; });
  damaged_ = true;
}

void Replica::note_read_failure(const Error& error) {
  rethrow_shortage(error);
  if (disk().online()) note_damage(error.what());
}

uint64_t Replica::next_sequence() const { return database_->db->GetLatestSequenceNumber() + 1; }

uint64_t Replica::stored_bytes() const {
  uint64_t bytes = 0;
  database_->db->GetIntProperty(rocksdb::DB::Properties::kLiveSstFilesSize, &bytes);
  return bytes;
}

bool Replica::get(std::string_view key, std::optional<std::string>& value) {
  static const rocksdb::ReadOptions options;
  const rocksdb::Status status = database_->db->Get(options, key, &value.emplace());
  if (!status.ok()) value.reset();
  const bool known = status.ok() || status.IsNotFound();
  if (!known) note_read_failure(error_from(status));
  ColdReadScope::check();
  return known;
}

std::unique_ptr<RecordCursor> Replica::cursor(bool bulk) {
  return std::make_unique<Cursor>(*this, bulk);
}

void Replica::start_commit(const Batch& commit) {
  const CommitId id = commit.id_;
  require(id.number > number_);
  if (resting_ && attempted_ != 0) end_rest();
  rocksdb::WriteBatch batch(commit.bytes_);
  if (number_ == 0) {
    require(batch.Put(commit_key(0), as_text(options_.pool)).ok());
  } else {
    // This kind of erasure vanishes when it meets its key.
    require(batch.SingleDelete(commit_key(number_)).ok());
  }
  rocksdb::WriteOptions options;
  options.sync = true;
  files_->set_mark(encode_mark(options_.pool, id));
  attempted_ = id.number;
  writing_ = database_->check(database_->db->Write(options, &batch)) ? id.number : 0;
  unflushed_bytes_ += batch.GetDataSize();
  written_bytes_ += batch.GetDataSize();
}

bool Replica::finish_commit() {
  try {
    files_->finish_log_write();
  } catch (const Error&) {
    return false;
  }
  if (writing_ == 0) return false;
  // From here on, no table holds the origin without a record.
  if (number_.exchange(writing_) == 0 && flush()) renew_mark();
  return keep_up() && !files_->failed();
}

bool Replica::load(const Batch& changes) {
  rocksdb::WriteBatch batch(changes.bytes_);
  rocksdb::WriteOptions options;
  options.disableWAL = true;
  unflushed_bytes_ += batch.GetDataSize();
  return database_->check(database_->db->Write(options, &batch)) && keep_up();
}

uint64_t Replica::newest_tables() const {
  std::string files;
  database_->db->GetProperty(rocksdb::DB::Properties::kNumFilesAtLevelPrefix + "0", &files);
  return std::stoull(files);
}

void Replica::end_rest() {
  resting_ = false;
  database_->check(database_->db->SetOptions({{"disable_auto_compactions", "false"}}));
}

// Does what the background threads otherwise would.
bool Replica::keep_up() {
  if (!options_.run_inline) return true;
  if (unflushed_bytes_ >= options_.buffer_bytes && !flush()) return false;
  if (newest_tables() < kLevel0Files || options_.damaged) return true;
  const bool compacted = flush() && database_->compact();
  database_->wait_until_idle();
  return compacted;
}

bool Replica::flush() {
  unflushed_bytes_ = 0;
  rocksdb::FlushOptions options;
  options.allow_write_stall = true;
  const bool flushed = database_->check(database_->db->Flush(options));
  if (options_.run_inline) database_->wait_until_idle();
  return flushed;
}

void Replica::compact() {
  if (flush() && database_->compact()) database_->wait_until_idle();
}

void Replica::tidy_up() {
  if (!files_->writable() || !sound()) return;
  refill_ballast();
  sync_mark();
  if (!sound() || files_->ballast_is_spent() || !flush()) return;
  // Much of what a busy session wrote was file data on its way to a stripe, and is dead by now.
  if (!damaged() && written_bytes_ > options_.buffer_bytes / 8 &&
      stored_bytes() < kMostTidiedBytes) {
    (void)database_->compact();
  }
}

void Replica::refill_ballast() {
  if (!files_->writable() || !files_->ballast_is_spent()) return;
  try {
    files_->fill_ballast(options_.ballast_bytes);
  } catch (const Error& error) {
    condemn(error);
  }
}

// Claims nothing of what was acknowledged.
void Replica::renew_mark() {
  files_->set_mark(encode_mark(options_.pool, {.number = number_}));
  sync_mark();
}

void Replica::sync_mark() {
  try {
    files_->sync_mark();
  } catch (const Error& error) {
    condemn(error);
  }
}

void Replica::retire() {
  files_->fence();
  rocksdb::CancelAllBackgroundWork(database_->db.get(), true);
}

std::shared_ptr<void> Replica::hold_files() {
  if (!files_->writable() || !database_->db->DisableFileDeletions().ok()) return nullptr;
  return {database_->db.get(), enable_file_deletions};
}

std::optional<uint64_t> Replica::digest() {
  if (const rocksdb::Status status = database_->db->VerifyChecksum(read_options(true));
      !status.ok()) {
    note_read_failure(error_from(status));
    return std::nullopt;
  }
  uint64_t sum = 0;
  Cursor cursor(*this, true);
  for (cursor.seek({}, {}); cursor.valid(); cursor.next()) {
    if (in_commit_table(cursor.key())) continue;
    sum = checksum(as_bytes(cursor.value()), checksum(as_bytes(cursor.key()), sum));
  }
  return cursor.failed() ? std::nullopt : std::optional(sum);
}

}  // namespace mendfs
