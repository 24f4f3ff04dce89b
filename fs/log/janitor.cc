#include "fs/log/janitor.h"

#include <algorithm>
#include <cerrno>

#include "base/error.h"
#include "fs/disk/label.h"
#include "fs/log/inventory.h"
#include "fs/log/kept_stripes.h"

namespace mendfs {
namespace {

// Few enough that an fsync can wait for them.
constexpr size_t kStripesPerRound = 32;

template <typename Task>
auto run_on(Disk& disk, Task task) {
  auto result = std::make_shared<decltype(task(std::declval<Directory&>()))>();
  disk.submit(Priority::background, [=](Directory& dir) { *result = task(dir); }).wait();
  return std::move(*result);
}

void remove_durably(Directory& directory, const std::vector<ShardName>& names) {
  std::set<std::string> changed;
  for (const ShardName& name : names) {
    if (directory.remove(name.path())) changed.insert(name.directory());
  }
  for (const std::string& name : changed) directory.sync(name);
}

}  // namespace

std::shared_ptr<const void> Janitor::hold(const View& /*view*/, StripeId id) {
  const MutexLock lock(mutex_);
  if (holds_.size() >= prune_at_) {
    std::erase_if(holds_, [](const auto& entry) { return entry.second.expired(); });
    prune_at_ = 2 * holds_.size() + 256;
  }
  auto& known = holds_[id];
  auto token = known.lock();
  if (!token) known = token = std::make_shared<char>();
  return token;
}

Janitor::Claim::Claim(Janitor& janitor, StripeId id) : janitor_(janitor), id_(id) {
  const MutexLock lock(janitor.mutex_);
  while (!janitor.claimed_.insert(id).second) janitor.released_.wait(janitor.mutex_);
}

Janitor::Claim::~Claim() { janitor_.release(id_); }

void Janitor::release(StripeId id) {
  const MutexLock lock(mutex_);
  claimed_.erase(id);
  released_.notify_all();
}

void Janitor::condemn(Txn& txn, ShardName name, DiskId disk) {
  if (disk == DiskId{}) return;
  const bool online = members_.disk(disk) != nullptr;
  const MutexLock lock(mutex_);
  if (online) {
    last_condemned_ = condemned_[{name, disk}] = next_mark_;
  } else {
    out_of_reach_[{name, disk}] = next_mark_;
    health_.set_unswept(disk, true);
  }
  txn.on_rollback([this, name, disk] {
    const MutexLock relock(mutex_);
    condemned_.erase({name, disk});
    out_of_reach_.erase({name, disk});
  });
}

void Janitor::pardon(Txn& /*txn*/, ShardName name, DiskId disk) {
  const MutexLock lock(mutex_);
  condemned_.erase({name, disk});
  out_of_reach_.erase({name, disk});
}

void Janitor::note_move(const Txn& /*txn*/, StripeId id) {
  if (!members_.has_ssds()) return;
  const MutexLock lock(mutex_);
  moved_[id] = next_mark_;
}

void Janitor::count_dead(Txn& txn, StripeId id, uint32_t length) {
  const MutexLock lock(mutex_);
  if (dead_.emplace(id, length).second) dead_bytes_ += length;
  txn.on_rollback([this, id] {
    const MutexLock relock(mutex_);
    discount(id);
  });
}

void Janitor::discount(StripeId id) {
  if (const auto dead = dead_.extract(id)) dead_bytes_ -= dead.mapped();
}

uint64_t Janitor::dead_bytes() {
  const MutexLock lock(mutex_);
  return dead_bytes_;
}

uint64_t Janitor::mark(const Txn& /*txn*/) {
  const MutexLock lock(mutex_);
  return next_mark_++;
}

void Janitor::durable(uint64_t mark) {
  const MutexLock lock(mutex_);
  durable_mark_ = mark;
  // A later sweep begins with a checkpoint. One that is under way may have missed this commit.
  for (auto next = out_of_reach_.begin(); next != out_of_reach_.end();) {
    const auto file = next++;
    const DiskId disk = file->first.second;
    if (file->second > mark) continue;
    auto node = out_of_reach_.extract(file);
    if (members_.disk(disk)) {
      last_condemned_ = std::max(last_condemned_, node.mapped());
      condemned_.insert(std::move(node));
    } else {
      health_.set_unswept(disk, true);
    }
  }
  last_freed_ = std::min(last_condemned_, mark);
}

bool Janitor::uncovered() {
  const MutexLock lock(mutex_);
  return last_freed_ > covered_mark_ || (keeping_moved_ && !moved_.empty());
}

void Janitor::cover() {
  MutexLock lock(mutex_);
  const uint64_t mark = durable_mark_;
  lock.unlock();
  try {
    meta_.checkpoint();
  } catch (const Error& error) {
    // Deleting must work on a full pool, and the replicas still have all.
    if (!is_full(error)) throw;
    // But SSDs may all be lost, and the hard disks' checkpoint must still find the files that stay.
    if (meta_.is_on_ssds()) {
      const MutexLock relock(mutex_);
      keeping_moved_ = true;
      covered_mark_ = std::max(covered_mark_, mark);
      throw;
    }
  }
  lock.lock();
  keeping_moved_ = false;
  std::erase_if(moved_, [&](const auto& move) { return move.second <= mark; });
  covered_mark_ = std::max(covered_mark_, mark);
}

bool Janitor::waiting() {
  const MutexLock lock(mutex_);
  return last_condemned_ > durable_mark_ &&
         std::ranges::any_of(
             condemned_, [durable = durable_mark_](auto& entry) { return entry.second > durable; });
}

bool Janitor::collect(Priority priority) {
  const MutexLock alone(collecting_);
  std::set<StripeId> taken;
  std::map<DiskId, std::vector<ShardName>> files;
  {
    const MutexLock lock(mutex_);
    // Files may wait a day for a checkpoint, and no commit should have to pass them all.
    auto next = collected_mark_ == covered_mark_ ? condemned_.end() : condemned_.begin();
    bool all_taken = true;
    while (next != condemned_.end()) {
      const auto [name, disk] = next->first;
      const bool started = taken.contains(name.stripe);
      if (!started && taken.size() == kStripesPerRound) break;
      const auto held = holds_.find(name.stripe);
      const bool needed = (held != holds_.end() && !held->second.expired()) ||
                          (keeping_moved_ && moved_.contains(name.stripe));
      if (next->second > covered_mark_ || needed ||
          (!started && !claimed_.insert(name.stripe).second)) {
        all_taken = all_taken && next->second > covered_mark_;
        ++next;
        continue;
      }
      taken.insert(name.stripe);
      discount(name.stripe);
      files[disk].push_back(name);
      next = condemned_.erase(next);
    }
    behind_ = next != condemned_.end();
    if (all_taken && !behind_) collected_mark_ = covered_mark_;
  }
  for (const StripeId id : taken) reader_.forget(id);
  unlink(files, priority);
  for (const StripeId id : taken) release(id);
  return !taken.empty();
}

void Janitor::unlink(const std::map<DiskId, std::vector<ShardName>>& files, Priority priority) {
  std::vector<std::pair<DiskId, Ticket>> tickets;
  for (const auto& [id, names] : files) {
    if (const auto disk = members_.disk(id)) {
      const auto remove = [names = names](Directory& dir) { remove_durably(dir, names); };
      tickets.emplace_back(id, disk->submit(priority, remove));
    } else {
      health_.set_unswept(id, true);
    }
  }
  for (const auto& [id, ticket] : tickets) {
    try {
      ticket.wait();
    } catch (const Error&) {
      health_.set_unswept(id, true);
    }
  }
}

void Janitor::give_up() {
  const MutexLock lock(mutex_);
  for (const auto& [place, mark] : condemned_) health_.set_unswept(place.second, true);
  for (const auto& [place, mark] : out_of_reach_) health_.set_unswept(place.second, true);
}

Strays Janitor::sweep(DiskId id, bool remove) {
  const auto disk = members_.disk(id);
  if (!disk) fail(EIO, "disk {} is offline", raw(id));
  // The checkpoint may name files that an earlier writer had freed.
  if (remove) cover();
  Strays strays;
  std::vector<std::string> directories{kShardDirectory};
  while (!directories.empty()) {
    const std::string directory = std::move(directories.back());
    directories.pop_back();
    const size_t before = strays.paths.size();
    for (const auto& entry : run_on(*disk, [=](Directory& dir) { return dir.list(directory); })) {
      const std::string path = directory + "/" + entry.name;
      if (entry.is_directory) {
        directories.push_back(path);
      } else {
        judge(*disk, path, remove, strays);
      }
    }
    if (remove && strays.paths.size() > before) {
      disk->submit(Priority::background, [=](Directory& dir) { dir.sync(directory); }).wait();
    }
  }
  return strays;
}

void Janitor::judge(Disk& disk, const std::string& path, bool remove, Strays& strays) {
  const auto name = ShardName::parse(path.substr(path.rfind('/') + 1));
  std::optional<Claim> claim;
  if (name) claim.emplace(*this, name->stripe);
  if (name && name->path() == path) {
    if (accounted_for(*name, disk.id())) return;
    if (is_kept(View(meta_), disk.id(), name->stripe)) {
      ++strays.kept;
      return;
    }
  }
  // It may have been renamed or unlinked since it was listed.
  if (run_on(disk,
             [=](Directory& dir) { return remove ? dir.remove(path) : file_exists(dir, path); })) {
    strays.paths.push_back(path);
  }
}

bool Janitor::accounted_for(ShardName name, DiskId disk) {
  return with_view(meta_, [&](const View& view) {
    const auto layout = ledger_.find(view, name.stripe);
    if (layout && name.shard < layout->code().n() && layout->stripe.disks[name.shard] == disk) {
      return true;
    }
    const MutexLock lock(mutex_);
    return condemned_.contains({name, disk}) || out_of_reach_.contains({name, disk});
  });
}

}  // namespace mendfs
