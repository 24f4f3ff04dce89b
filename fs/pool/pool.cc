#include "fs/pool/pool.h"

#include <unistd.h>

#include <cerrno>
#include <utility>

#include "base/error.h"
#include "codec/advice/defaults.h"
#include "fs/disk/label.h"
#include "fs/jobs/queries.h"
#include "fs/meta/outage.h"
#include "fs/pool/buckets.h"
#include "fs/pool/compress.h"
#include "fs/pool/parts.h"
#include "fs/pool/ssds.h"

namespace mendfs {
namespace {

std::shared_ptr<const Code> choose_code(int disks, const CreateOptions& options) {
  if (!options.spec.empty() && options.parity != 0) {
    fail(EINVAL, "give either a code or a parity, since a code includes its parity");
  }
  auto code =
      Code::from_spec(options.spec.empty() ? default_spec(disks, options.parity) : options.spec);
  if (code->n() > disks) {
    fail(EINVAL, "{} needs {} directories, and got {}", code->spec(), code->n(), disks);
  }
  return code;
}

// Returns the usable bytes.
uint64_t format(Members& members, const Code& code, Compression compression, uint64_t shard_bytes) {
  const auto meta = MetaStore::create(members, code.tolerates() + 1);
  members.add_read_feature(kFillByShardFeature);
  Store::format(*meta, code, shard_bytes);
  Tree::format(*meta, geteuid(), getegid());
  if (compression) format_compression(*meta, compression);
  meta->commit();
  meta->close();
  return Store(members, *meta, {.background = false}).log().space().total_bytes;
}

}  // namespace

CreatedPool Pool::create(const std::vector<std::string>& paths, const CreateOptions& options) {
  CreatedPool created{.code = choose_code(static_cast<int>(paths.size()), options)};
  std::vector<std::string> all = paths;
  all.insert(all.end(), options.ssds.begin(), options.ssds.end());
  refuse_few_local_members(all, created.code->tolerates() + 1, "there are");
  const auto members = Members::create(paths, options.members, options.ssds);
  try {
    for (const MemberStatus& disk : members->list()) {
      if (disk.member.ssd) refuse_small_ssd(*members, disk.member.path, disk.space);
    }
    for (const KeySlot& slot : options.key_slots) members->add_key_slot(slot);
    created.usable_bytes =
        format(*members, *created.code, options.compression, options.shard_bytes);
  } catch (...) {
    members->discard();
    throw;
  }
  for (const MemberStatus& disk : members->list()) {
    (disk.member.ssd ? created.ssds : created.paths).push_back(disk.member.path);
  }
  created.warnings = device_notes(*members);
  return created;
}

std::unique_ptr<Pool> Pool::open(const std::vector<std::string>& paths, PoolOptions options) {
  std::unique_ptr<Parts> parts;
  try {
    parts = std::make_unique<Parts>(paths, options);
  } catch (const Error& error) {
    if (error.code() != EIO || std::exchange(options.thorough, true)) throw;
    // It may have met a gap, and only a full read can say what that means.
    parts = std::make_unique<Parts>(paths, options);
  }
  if (options.expected_stamp && parts->members->stamp() != *options.expected_stamp) {
    fail(ESTALE, "another process has written to the pool");
  }
  if (!options.accept_loss) {
    std::string refusal = excess_loss(*parts->members, parts->store);
    if (refusal.empty()) refusal = parts->auditor.excess_loss();
    if (!refusal.empty()) throw Error(ENXIO, refusal);
  }
  if (options.upkeep && parts->members->writable()) {
    const MutexLock lock(parts->reshaping);
    parts->start_writing();
    if (parts->members->has_ssds() && parts->meta->was_closed()) let_disks_rest(*parts);
  }
  std::unique_ptr<Pool> pool(new Pool(std::move(parts)));
  if (pool->parts_->options.background) pool->parts_->upkeep.start_threads();
  return pool;
}

Pool::Pool(std::unique_ptr<Parts> parts) : parts_(std::move(parts)) {}

Pool::~Pool() { stop(); }

void Pool::stop() {
  parts_->jobs.stop();
  parts_->upkeep.join_threads();
}

void Pool::close() {
  stop();
  if (!parts_->writing) return;
  if (parts_->options.background && parts_->options.upkeep) {
    OutageWait(*parts_->meta, true).run([&] { parts_->store.log().sync(); });
  }
  if (parts_->writable()) {
    parts_->logbook.save();
    parts_->compactor.save();
  }
  parts_->store.close();
  parts_->meta->close();
  parts_->writing = false;
}

Members& Pool::members() const { return *parts_->members; }
MetaStore& Pool::meta() const { return *parts_->meta; }
Store& Pool::store() const { return parts_->store; }
Tree& Pool::tree() const { return parts_->tree; }
const SalvageReport& Pool::salvaged() const { return parts_->salvaged; }
bool Pool::writable() const { return parts_->writable(); }
bool Pool::tick() { return parts_->upkeep.tick(); }

}  // namespace mendfs
