#include "fs/pool/parts.h"

#include <cerrno>

#include "base/error.h"
#include "base/log.h"
#include "fs/pool/settings.h"
#include "fs/transfer/inbox.h"
#include "fs/tree/history/snapshots.h"

namespace mendfs {
namespace {

void announce_end(Pool::Parts& pool, Job& job) {
  const Outcome& outcome = job.outcome();
  const Progress progress = job.progress();
  // A look at the pool that found nothing to do is no news.
  const bool scrub = std::string_view(progress.job) == "fsck";
  if (progress.total_bytes == 0 && outcome.failure.empty() && !scrub) return;
  std::string verdict = "finished.";
  if (!outcome.shortfall.empty()) verdict = "fell short. " + outcome.shortfall;
  if (!outcome.failure.empty()) verdict = "failed: " + outcome.failure;
  pool.announce({.kind = Event::Kind::job_ended,
                 .subject = progress.job,
                 .message = fmt::format("The {} job {}", progress.job, verdict),
                 .ok = outcome.shortfall.empty() && outcome.failure.empty()});
}

// Deleted snapshots come first, since compaction would move their bytes.
bool reclaim(Pool::Parts& pool) {
  StripeLog& log = pool.store.log();
  const uint64_t live = log.space().live_bytes;
  bool cleared = false;
  while (log.space().live_bytes + log.stripe_capacity() > live && pool.tree.snapshots().free_some())
    cleared = true;
  if (cleared) log.commit();
  return cleared || pool.compactor.reclaim();
}

[[noreturn]] void refuse_loss(int code, const std::string& summary) {
  fail(code,
       "{} Bring back any disk that may hold more. 'mendfs extract' and 'mendfs mount -o "
       "ro,accept_loss' show what is left, and 'mendfs fsck --repair --accept-loss' makes it the "
       "pool",
       summary);
}

SalvageReport examine_metadata(Members& members, MetaStore& meta, const PoolOptions& options) {
  if (options.thorough) meta.look_for_gaps();
  if (!meta.loss()) look_for_newer_shards(members, meta);
  if (!meta.loss()) return {};
  if (!options.salvage) refuse_loss(ENXIO, describe_loss(members, meta.loss()));
  return salvage_metadata(members, meta);
}

}  // namespace

Pool::Parts::Parts(const std::vector<std::string>& paths, PoolOptions pool_options)
    : options(std::move(pool_options)),
      members(Members::open(paths, options.members)),
      meta(MetaStore::open(*members, true)),
      salvaged(examine_metadata(*members, *meta, options)),
      store(*members, *meta, {.background = options.background}),
      tree(store, options.tree),
      inbox(std::make_unique<Inbox>(tree)),
      logbook(store),
      compactor(store, logbook),
      lost(store),
      auditor(*members, store),
      jobs(*members, store, [this](Job& job) { announce_end(*this, job); }),
      job_context{.members = *members,
                  .store = store,
                  .logbook = logbook,
                  .compactor = compactor,
                  .lost = lost,
                  .salvaged = salvaged,
                  .jobs = jobs,
                  .reshaping = reshaping,
                  .announce = [this](const Event& event) { announce(event); },
                  .background = options.background,
                  .unattended = options.upkeep},
      upkeep(*this) {}

Pool::Parts::~Parts() = default;

void Pool::Parts::start_writing() {
  if (options.members.read_only) fail(EROFS, "the pool is mounted read-only");
  if (!members->writable()) {
    fail(EROFS,
         "half of the disks or more are missing or read-only, so the pool is read-only until a "
         "rebuild");
  }
  if (writing) return;
  if (!loss_accepted) refuse_loss(EROFS, salvaged.summary);
  meta->start_writing();
  store.start_writing();
  store.log().set_reclaimer([this] { return reclaim(*this); });
  auditor.start_writing();
  tree.start_writing();
  apply_settings(*this);
  writing = true;
}

void Pool::Parts::announce(const Event& event) {
  log_message(event.ok || !options.upkeep ? LogLevel::info : LogLevel::warning, event.message);
  const MutexLock lock(announcing);
  if (options.on_event) options.on_event(event);
}

}  // namespace mendfs
