#include "fs/meta/replica_files.h"

#include <algorithm>
#include <cerrno>

#include "fs/disk/label.h"
#include "fs/meta/cold_read.h"
#include "fs/meta/commit_record.h"

namespace mendfs {
namespace {

// A disk gives this much in little more time than one block, and a cold cache warms far sooner.
constexpr uint64_t kReadAroundBytes = 512 * kKiB;
// An SSD answers sooner, and then starting the work again would cost more than the wait.
constexpr std::chrono::milliseconds kLockedWait{1};

}  // namespace

ReplicaFiles::ReplicaFiles(std::shared_ptr<Disk> disk, SharedKeys keys, std::string folder,
                           bool writable, Caching reads)
    : disk_(std::move(disk)),
      keys_(std::move(keys)),
      reads_(reads),
      ballast_spent_(std::make_shared<std::atomic<bool>>(true)),
      writable_(writable),
      folder_(std::move(folder)) {}

ReplicaFiles::~ReplicaFiles() { disk_->dispose(std::move(mark_file_)); }

std::string ReplicaFiles::folder() const {
  const MutexLock lock(mutex_);
  return folder_;
}

void ReplicaFiles::follow(std::string folder) {
  const MutexLock lock(mutex_);
  folder_ = std::move(folder);
}

void ReplicaFiles::move_to(const std::string& folder) {
  const MutexLock lock(fence_mutex_);
  finish_change(start_change([folder](const ReplicaFolder& in) {
    in.member().rename(in.path(""), folder);
    in.member().sync(".");
  }));
  follow(folder);
}

void ReplicaFiles::fence() {
  const MutexLock lock(fence_mutex_);
  writable_ = false;
}

void ReplicaFiles::record_failure(const Error& error) {
  const MutexLock lock(mutex_);
  if (!failure_ || is_shortage(failure_->code())) failure_ = error;
  failed_ = true;
}

Error ReplicaFiles::failure() const {
  const MutexLock lock(mutex_);
  return failure_.value_or(
      Error(EIO, disk_->online() ? "its disk is read-only" : "its disk is offline"));
}

std::optional<FileCipher> ReplicaFiles::cipher_for(const std::string& name) const {
  if (!keys_ || !is_sealed_file(name)) return std::nullopt;
  return FileCipher(keys_, disk_->id(), name);
}

ReplicaFiles::Handle ReplicaFiles::open(const std::string& name) const {
  // After a failed sync, the cache may show commits in a log that the disk does not hold.
  const Caching caching = name.ends_with(".log") ? Caching::direct : reads_;
  return ask([=, cipher = cipher_for(name)](const ReplicaFolder& in) -> Handle {
    auto file = in.open(name, OpenMode::read, caching);
    return cipher ? open_sealed(std::move(file), *cipher) : std::move(file);
  });
}

size_t ReplicaFiles::read(const Handle& file, uint64_t offset, MutableBytes into) const {
  if (disk_->attempt([&] { return file->try_read(offset, into); })) return into.size();
  const uint64_t unit = reads_exactly() ? 1 : kBlockBytes;
  const uint64_t skipped = offset % unit;
  const auto buffer = std::make_shared<Buffer>(round_up(skipped + into.size(), unit));
  const auto read = std::make_shared<uint64_t>();
  const Ticket ticket = disk_->submit(
      Priority::foreground, [file, buffer, read, start = offset - skipped](Directory&) {
        file->prefetch(round_down(start, kReadAroundBytes), kReadAroundBytes);
        *read = file->read(start, buffer->span());
      });
  if (ColdReadScope::may_unlock(*this) && !ticket.ready_within(kLockedWait))
    ColdReadScope::unlock();
  ticket.wait();
  const size_t got = std::min<uint64_t>(into.size(), *read - std::min(*read, skipped));
  std::copy_n(buffer->data() + skipped, got, into.data());
  return got;
}

uint64_t ReplicaFiles::size(const std::string& name) const {
  // Of the other encrypted files, RocksDB needs no more than a bound.
  const auto cipher = name.ends_with(".sst") ? cipher_for(name) : std::nullopt;
  return ask(
      [name, cipher, caching = cipher ? reads_ : Caching::buffered](const ReplicaFolder& in) {
        auto file = in.open(name, OpenMode::read, caching);
        return cipher ? open_sealed(std::move(file), *cipher)->size() : file->size();
      });
}

std::vector<DirectoryEntry> ReplicaFiles::list() const {
  return ask([](const ReplicaFolder& in) { return in.member().list(in.path("")); });
}

Ticket ReplicaFiles::start_change(Task task) {
  if (!writable_) fail(EROFS, "the replica on {} is not open for writing", disk_->path());
  return disk_->submit(Priority::foreground, [task = std::move(task), name = folder()](
                                                 Directory& d) { task(ReplicaFolder(d, name)); });
}

void ReplicaFiles::finish_change(const Ticket& ticket) {
  try {
    ticket.wait();
  } catch (const Error& error) {
    record_failure(error);
    throw;
  }
}

void ReplicaFiles::change(Task task) {
  const SharedLock lock(fence_mutex_);
  finish_change(start_change(std::move(task)));
}

ReplicaFiles::Handle ReplicaFiles::create(const std::string& name) {
  const auto file = std::make_shared<Handle>();
  change([file, name, spent = ballast_spent_](const ReplicaFolder& in) {
    in.with_ballast(*spent, [&] { *file = in.open(name, OpenMode::create); });
  });
  return std::move(*file);
}

void ReplicaFiles::write(const Handle& file, uint64_t offset, std::string bytes, bool sync) {
  change([=, bytes = std::move(bytes), spent = ballast_spent_](const ReplicaFolder& in) {
    if (!bytes.empty()) in.with_ballast(*spent, [&] { write_at(*file, offset, as_bytes(bytes)); });
    if (sync) file->sync();
  });
}

void ReplicaFiles::replace_manifest(const std::string& name, std::string bytes) {
  if (const auto cipher = cipher_for(name)) bytes = keys_->seal(cipher->place(), bytes);
  change([name, bytes = std::move(bytes), spent = ballast_spent_](const ReplicaFolder& in) {
    in.replace_manifest(name, bytes, *spent);
  });
}

void ReplicaFiles::start_log_write(const Handle& log, uint64_t offset, std::string bytes,
                                   size_t padding) {
  finish_log_write();
  MutexLock lock(mutex_);
  Task task = [log, offset, bytes = std::move(bytes), padding, spent = ballast_spent_,
               mark_file = mark_file_, mark = std::exchange(mark_, {})](const ReplicaFolder& in) {
    try {
      in.with_ballast(*spent, [&] { write_at(*log, offset, as_bytes(bytes)); });
    } catch (const Error& error) {
      // The part that fitted holds all the room there was, and reopening the replica needs some.
      if (is_full(error)) log->truncate(offset);
      throw;
    }
    if (padding > 0) write_if_room(*log, offset + bytes.size(), std::vector<uint8_t>(padding));
    log->sync();
    if (mark_file && !mark.empty()) write_if_room(*mark_file, 0, as_bytes(mark));
  };
  lock.unlock();
  Ticket ticket = start_change(std::move(task));
  lock.lock();
  log_write_ = std::move(ticket);
}

void ReplicaFiles::finish_log_write() {
  MutexLock lock(mutex_);
  const std::optional<Ticket> ticket = log_write_;
  lock.unlock();
  if (ticket) finish_change(*ticket);
}

void ReplicaFiles::open_mark() {
  const auto file = std::make_shared<Handle>();
  change([file, spent = ballast_spent_](const ReplicaFolder& in) {
    in.with_ballast(*spent, [&] { *file = in.open_mark(); });
  });
  const MutexLock lock(mutex_);
  mark_file_ = std::move(*file);
}

void ReplicaFiles::set_mark(std::string mark) {
  const MutexLock lock(mutex_);
  mark_ = std::move(mark);
}

void ReplicaFiles::sync_mark() {
  MutexLock lock(mutex_);
  const Handle file = mark_file_;
  std::string mark = std::exchange(mark_, {});
  lock.unlock();
  if (file) write(file, 0, std::move(mark), true);
}

void ReplicaFiles::fill_ballast(uint64_t bytes) {
  change([bytes, spent = ballast_spent_](const ReplicaFolder& in) {
    if (in.fill_ballast(bytes)) *spent = false;
  });
}

}  // namespace mendfs
