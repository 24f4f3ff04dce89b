#include "fs/shard/shard_io.h"

#include <sys/resource.h>

#include <algorithm>
#include <bit>
#include <cerrno>
#include <thread>

#include "base/error.h"
#include "base/log.h"
#include "base/mutex.h"
#include "fs/disk/running_time.h"

namespace mendfs {
namespace {

// Far above a busy hard disk's queue, and far below the deadline that takes a disk offline.
constexpr std::chrono::milliseconds kPatience{2000};
constexpr uint64_t kLeastTimedBytes = 256 * kKiB;
constexpr uint64_t kChecksumCacheBytes = 40 * kMiB;

size_t open_file_budget() {
  rlimit limit{};
  getrlimit(RLIMIT_NOFILE, &limit);
  return std::clamp<rlim_t>(limit.rlim_cur / 4, 16, 4096);
}

Priority priority_for(Priority asked, uint64_t bytes) {
  return asked == Priority::background && bytes > kMiB ? Priority::bulk : asked;
}

// A read that only waits its turn behind others shows no slowness.
bool keeps_pace(const Disk& disk) {
  const Pace::Reading pace = disk.pace().read();
  return pace.debt < kPatience / 2 && pace.last_answer + kPatience / 2 > running_time();
}

// Closing a file may block like any other call, so it never happens in a reader's thread.
void dispose_on(const std::weak_ptr<Disk>& disk, std::shared_ptr<void> file) {
  if (const auto owner = disk.lock()) {
    owner->dispose(std::move(file));
  } else if (file) {
    std::thread([last = std::move(file)] {}).detach();
  }
}

}  // namespace

// A shard file that the first task to need it opens.
struct ShardIo::Handle {
  ~Handle() { dispose_on(disk, std::move(file)); }

  // Null until it is open.
  const ShardFile* opened() {
    if (!opening.try_lock()) return nullptr;
    const MutexLock lock(opening, std::adopt_lock);
    return file.get();
  }

  ShardName name;
  std::weak_ptr<Disk> disk;
  uint64_t bytes = 0;
  Mutex opening;
  std::unique_ptr<ShardFile> file GUARDED_BY(opening);  // Set once.
};

struct Fetch::Task {
  void run(Directory& directory) {
    const ShardFile& file = open(directory);
    const Clock::time_point start = Clock::now();
    flaw = file.flaw();
    const bool rows_touch = span.length == expected.header.cell_bytes;
    for (size_t first = 0, last = 1; first < rows.size(); first = last++) {
      while (rows_touch && last < rows.size() && rows[last] == rows[last - 1] + 1) ++last;
      read(file, uint64_t{rows[first]} * expected.header.cell_bytes + span.offset,
           first * span.length, (last - first) * span.length);
    }
    took = Clock::now() - start;
  }

  const ShardFile& open(Directory& directory) {
    const MutexLock lock(handle->opening);
    if (!handle->file) {
      handle->file = std::make_unique<ShardFile>(directory, expected);
      bytes_read += expected.head_bytes;
    }
    return *handle->file;
  }

  void read(const ShardFile& file, uint64_t offset, size_t at, size_t length) {
    if (try_read(file, offset, at, length) || !options.block_by_block) return;
    for (size_t done = 0; done < length; done += kBlockBytes) {
      try_read(file, offset + done, at + done, kBlockBytes);
    }
  }

  bool try_read(const ShardFile& file, uint64_t offset, size_t at, size_t length) {
    try {
      file.read(offset, buffer.span().subspan(at, length),
                std::span(good).subspan(at / kBlockBytes));
      bytes_read += length;
      return true;
    } catch (const Error& failure) {
      error = failure;
      return false;
    }
  }

  ShardFile::Expected expected;
  std::vector<uint32_t> rows;
  Span span;
  FetchOptions options;
  std::shared_ptr<ShardIo::Handle> handle;

  Buffer buffer;
  std::vector<uint8_t> good;
  uint64_t bytes_read = 0;
  std::chrono::duration<double> took{};
  std::string flaw;
  std::optional<Error> error;
};

uint8_t* Fetch::data(size_t index) const {
  return answered_ ? task_->buffer.data() + index * task_->span.length : nullptr;
}

bool Fetch::good(size_t index, Span bytes) const {
  if (!answered_) return false;
  const uint8_t* flags = &task_->good[index * task_->span.length / kBlockBytes];
  return std::all_of(flags + bytes.offset / kBlockBytes,
                     flags + divide_up(bytes.end(), kBlockBytes), std::identity());
}

uint64_t Fetch::bytes_read() const { return answered_ ? task_->bytes_read : 0; }

void Fetch::rethrow_shortage() const {
  if (answered_ && task_->error && is_shortage(task_->error->code())) throw Error(*task_->error);
}

ShardIo::ShardIo(Members& members, Health& health, Budget& budget)
    : members_(members),
      health_(health),
      budget_(budget),
      pool_(members.pool_id()),
      handle_limit_(open_file_budget()) {}

ShardSet ShardIo::offline(const Stripe& stripe) const {
  ShardSet shards = 0;
  for (int shard = 0; shard < std::ssize(stripe.disks); ++shard) {
    if (!members_.disk(stripe.disks[shard])) shards |= shard_bit(shard);
  }
  return shards;
}

ShardSet ShardIo::to_avoid(const StripeLayout& layout, Priority priority) const {
  const Stripe& stripe = layout.stripe;
  ShardSet slow = 0;
  for (int shard = 0; priority == Priority::foreground && shard < layout.code().n(); ++shard) {
    if (health_.slow(stripe.disks[shard])) slow |= shard_bit(shard);
  }
  ShardSet avoid = offline(stripe);
  for (const ShardSet doubtful : {stripe.missing, slow}) {
    if (std::popcount(avoid | doubtful) <= layout.code().tolerates()) avoid |= doubtful;
  }
  return avoid;
}

std::shared_ptr<Fetch> ShardIo::fetch(const StripeLayout& layout, int shard,
                                      std::vector<uint32_t> rows, Span span, FetchOptions options) {
  auto fetch = std::make_shared<Fetch>();
  const Stripe& stripe = layout.stripe;
  const auto disk = members_.disk(stripe.disks[shard]);
  if (!disk) return fetch;
  fetch->disk_ = disk;

  if ((stripe.missing & shard_bit(shard)) != 0) options.record = false;
  const size_t bytes = rows.size() * span.length;
  fetch->task_ = std::make_shared<Fetch::Task>(
      Fetch::Task{.expected = {shard_header(pool_, layout, shard), stripe.digests[shard],
                               layout.head_bytes(), keys()},
                  .rows = std::move(rows),
                  .span = span,
                  .options = options,
                  .handle = handle({stripe.id, shard}, disk, layout.head_bytes()),
                  .buffer = Buffer(bytes),
                  .good = std::vector<uint8_t>(bytes / kBlockBytes)});
  const Priority priority = priority_for(options.priority, bytes);
  // It must wait its turn anyway, and in its turn the disk would wait for the pages.
  if (priority == Priority::bulk && !disk->idle()) fetch->task_->buffer.fault_in();
  fetch->ticket_ = disk->submit(priority, [task = fetch->task_](Directory& dir) {
    try {
      task->run(dir);
    } catch (const Error& failure) {
      task->error = failure;
    } catch (const std::bad_alloc&) {
      task->error = Error(ENOMEM, "there is no memory to read a shard");
    }
    task->handle.reset();  // Cached bytes must not keep an unlinked file alive.
  });
  return fetch;
}

bool ShardIo::await(Fetch& fetch, bool hurry) {
  if (!fetch.ticket_) return true;
  while (hurry && !fetch.ticket_->ready_within(kPatience)) {
    const auto disk = fetch.disk_.lock();
    if (disk && fetch.task_->options.priority == Priority::ahead && keeps_pace(*disk)) continue;
    // Decoding around it would wake the others, which is what SSDs are there to spare.
    if (disk && members_.has_ssds() && disk->may_be_spinning_up()) continue;
    if (disk) health_.note_slow(disk->id());
    return false;
  }
  try {
    fetch.ticket_->wait();
  } catch (const Error&) {
    // The disk is offline. Another waiter may have had the answer just before.
    std::call_once(fetch.settled_, [] {});
    return true;
  }
  std::call_once(fetch.settled_, [&] { settle(fetch); });
  return true;
}

bool ShardIo::try_read(const StripeLayout& layout, Slot cell, uint32_t offset, MutableBytes into) {
  const Stripe& stripe = layout.stripe;
  const int shard = layout.scheme->shard_of(cell);
  const auto disk = members_.disk(stripe.disks[shard]);
  if (!disk) return false;
  const auto kept = handle({stripe.id, shard}, disk, layout.head_bytes());
  const ShardFile* file = kept->opened();
  const uint64_t start = uint64_t{cell % layout.scheme->rows} * stripe.cell_bytes + offset;
  return file != nullptr && disk->attempt([&] { return file->try_read(start, into); });
}

void ShardIo::settle(Fetch& fetch) {
  fetch.answered_ = true;
  const Fetch::Task& task = *fetch.task_;
  if (task.options.priority == Priority::ahead && task.span.length >= kLeastTimedBytes) {
    // Times are averaged, and not rates, so that answers from a drive's cache count for little.
    const double seconds = task.took.count() / kMostTasksAhead / task.span.length;
    const double mean = (15.0 / static_cast<double>(streaming_rate_) + seconds) / 16;
    streaming_rate_ = static_cast<uint64_t>(std::clamp(1 / mean, 1e6, 1e11));
  }
  const bool all_good = std::ranges::all_of(task.good, std::identity());
  if (!task.error && task.flaw.empty() && all_good) return;
  // A disk that has gone as a whole is not damaged: its shards may come back with it.
  const auto disk = fetch.disk_.lock();
  if (!disk || !disk->online()) return;
  if (task.error && (is_shortage(task.error->code()) || !members_.probe(disk->id()))) return;
  fetch.damaged_ = true;
  if (!task.options.record) return;
  const ShardName name{task.expected.header.stripe, task.expected.header.shard};
  if (task.error) {
    health_.report(name, *disk, &DiskErrors::read, task.error->what());
  } else {
    health_.report(name, *disk, &DiskErrors::checksum,
                   task.flaw.empty() ? "a block fails its checksum" : task.flaw);
  }
}

std::shared_ptr<Budget::Lease> ShardIo::room_to_encrypt(const ShardImage& image, Budget::Use use) {
  if (!keys() || budget_.used(use) + image.bytes() > budget_.allowance(use)) return nullptr;
  return std::make_shared<Budget::Lease>(budget_.take(use, image.bytes()));
}

ShardIo::Write ShardIo::write(std::shared_ptr<const ShardImage> image, DiskId disk,
                              bool first_copy) {
  const auto target = members_.disk(disk);
  if (!target || target->read_only()) return {disk};
  auto room = room_to_encrypt(*image, Budget::Use::writing);
  // The image's memory is let go before the wait for the disk's cache.
  auto task = [first_copy, taken = long_writes_, room = std::move(room),
               image = std::move(image)](Directory& dir) mutable {
    const ShardName name = image->name();
    const uint64_t bytes = image->bytes();
    const auto draft = std::exchange(image, nullptr)->write_draft(dir, room != nullptr);
    room = nullptr;
    if (bytes > 4 * kMiB) *taken += bytes;
    finish_draft(dir, name, *draft, first_copy);
  };
  return {disk, target->submit(Priority::foreground, std::move(task))};
}

struct ShardIo::DraftFile {
  ~DraftFile() { dispose_on(disk, std::move(file)); }

  ShardName name;
  DiskId disk_id{};
  std::weak_ptr<Disk> disk;
  std::unique_ptr<File> file;
};

std::pair<ShardIo::Write, std::shared_ptr<ShardIo::DraftFile>> ShardIo::write_draft(
    std::shared_ptr<const ShardImage> image, DiskId disk) {
  const auto target = members_.disk(disk);
  if (!target || target->read_only()) return {{disk}, nullptr};
  auto draft = std::make_shared<DraftFile>();
  draft->name = image->name();
  draft->disk_id = disk;
  draft->disk = target;
  const Priority priority = priority_for(Priority::background, image->bytes());
  auto room = room_to_encrypt(*image, Budget::Use::jobs);
  auto task = [draft, room = std::move(room), image = std::move(image)](Directory& dir) mutable {
    draft->file = std::exchange(image, nullptr)->write_draft(dir, room != nullptr);
    room = nullptr;
  };
  return {{disk, target->submit(priority, std::move(task))}, draft};
}

// All the files are synced before any is renamed, which takes two commits of a journal in all.
std::vector<ShardIo::Write> ShardIo::publish(
    const std::vector<std::shared_ptr<DraftFile>>& drafts) {
  std::vector<Write> writes;
  for (const auto& draft : drafts) {
    const auto disk = draft->disk.lock();
    Write& write = writes.emplace_back(Write{draft->disk_id});
    if (!disk) continue;
    write.ticket = disk->submit(Priority::background, [draft](Directory& dir) {
      try {
        std::exchange(draft->file, nullptr)->sync();
      } catch (const Error&) {
        dir.remove(draft->name.draft_path());
        throw;
      }
    });
  }
  std::vector<ShardName> names;
  std::vector<Write*> synced;
  std::shared_ptr<Disk> disk;
  for (size_t i = 0; i < drafts.size(); ++i) {
    if (await(writes[i]) != 0 || (disk && drafts[i]->disk.lock() != disk)) {
      writes[i].ticket.reset();
      continue;
    }
    disk = drafts[i]->disk.lock();
    names.push_back(drafts[i]->name);
    synced.push_back(&writes[i]);
  }
  std::optional<Ticket> renamed;
  if (disk) {
    renamed = disk->submit(Priority::background, [names](Directory& dir) {
      for (const ShardName& name : names) dir.rename(name.draft_path(), name.path());
      sync_names(dir, names);
    });
  }
  for (Write* write : synced) write->ticket = renamed;
  return writes;
}

int ShardIo::await(const Write& write) {
  if (!write.ticket) return EIO;
  try {
    write.ticket->wait();
    return 0;
  } catch (const Error& error) {
    health_.set_unswept(write.disk, true);
    if (is_shortage(error.code())) return error.code();
    if (members_.probe(write.disk) && error.code() != EROFS) {
      log_warning("cannot write a shard: {}", error.what());
      const bool full = error.code() == ENOSPC || error.code() == EDQUOT;
      if (full) return ENOSPC;
      health_.count(write.disk, &DiskErrors::write);
    }
    return EIO;
  }
}

void ShardIo::retire(Handles::iterator handle, Handles& retired) {
  handle_bytes_ -= (*handle)->bytes;
  handles_.erase((*handle)->name);
  retired.splice(retired.end(), recent_, handle);
}

std::shared_ptr<ShardIo::Handle> ShardIo::handle(ShardName name, const std::shared_ptr<Disk>& disk,
                                                 uint64_t bytes) {
  Handles retired;
  const MutexLock lock(mutex_);
  if (const auto found = handles_.find(name); found != handles_.end()) {
    if ((*found->second)->disk.lock() == disk) {
      recent_.splice(recent_.begin(), recent_, found->second);
      return recent_.front();
    }
    retire(found->second, retired);
  }
  while (recent_.size() >= handle_limit_ ||
         handle_bytes_ > members_.options().memory.part(kChecksumCacheBytes)) {
    retire(std::prev(recent_.end()), retired);
  }
  auto made = std::make_shared<Handle>();
  made->name = name;
  made->disk = disk;
  made->bytes = bytes;
  recent_.push_front(made);
  handles_[name] = recent_.begin();
  handle_bytes_ += bytes;
  return made;
}

void ShardIo::close(StripeId stripe) {
  Handles retired;
  const MutexLock lock(mutex_);
  auto next = handles_.lower_bound({stripe, 0});
  while (next != handles_.end() && next->first.stripe == stripe) retire((next++)->second, retired);
}

void ShardIo::close_offline() {
  Handles retired;
  const MutexLock lock(mutex_);
  for (auto next = recent_.begin(); next != recent_.end();) {
    const auto handle = next++;
    const auto disk = (*handle)->disk.lock();
    if (!disk || !disk->online()) retire(handle, retired);
  }
}

}  // namespace mendfs
