#include "fs/jobs/bookmark.h"

#include <algorithm>

#include "base/log.h"
#include "fs/jobs/saved_limits.h"
#include "fs/shard/shard_file.h"
#include "fs/tree/records.h"

namespace mendfs {
namespace {

// Rot leaves no trace in a file's times, so after a longer break the marks say too little.
constexpr int64_t kLongestBreakSeconds = int64_t{7} * 24 * 3600;
constexpr size_t kMostKeptRepairs = 100;
// Each save costs a commit. A crash loses a twentieth of the work, or at most this much.
constexpr int64_t kSavesPerScrub = 20;
constexpr int64_t kLongestSaveSeconds = 30;
// At full speed, its seeks also hold the scrub up.
constexpr int64_t kShortestUnlimitedSaveSeconds = 10;

std::string scrub_key() { return key_in(Table::setting).bytes("scrub").take(); }
std::string marks_prefix() { return key_in(Table::setting).bytes("scrubbed/").take(); }
std::string mark_key(StripeId id) { return Encoder(marks_prefix()).u64(raw(id)).take(); }

int64_t unix_now(const JobContext& context) {
  return context.members.options().time->unix_seconds();
}

}  // namespace

bool Bookmark::awaits_mount(const JobContext& context) {
  const auto head = load(context);
  return head && head->mounted;
}

std::optional<Bookmark::Head> Bookmark::load(const JobContext& context) {
  if (!context.store.meta().writable()) return std::nullopt;
  Head head;
  try {
    const auto value = View(context.store.meta()).get(scrub_key());
    if (!value) return std::nullopt;
    Decoder in(*value, "scrub record");
    head = {.began = static_cast<int64_t>(in.varint(INT64_MAX)),
            .saved = static_cast<int64_t>(in.varint(INT64_MAX)),
            .repair = in.varint(1) == 1,
            .mounted = in.varint(1) == 1,
            .repaired = in.varint(INT64_MAX)};
    for (size_t left = in.count(); left > 0; --left) head.repairs.emplace_back(in.string());
    in.expect(head.repairs.size() <= head.repaired && head.began <= head.saved);
  } catch (const Error& error) {
    log_info("the scrub starts afresh: {}", error.what());
    return std::nullopt;
  }
  // A release that knows no bookmarks may have scrubbed since.
  const auto last = context.logbook.history().scrub;
  if (last && last->time > static_cast<uint64_t>(head.saved)) return std::nullopt;
  return head;
}

Bookmark::Bookmark(const JobContext& context, bool repair, Outcome& outcome)
    : context_(context), outcome_(outcome) {
  const int64_t now = unix_now(context);
  if (auto before = load(context)) {
    head_ = std::move(*before);
    repair = repair || (head_.repair && head_.mounted && context.unattended);
    outcome.errors = outcome.repaired = head_.repaired;
    for (std::string& what : head_.repairs) outcome.problems.push_back({std::move(what), true});
    if (now >= head_.saved && now - head_.saved <= kLongestBreakSeconds) {
      outcome.resumed_from = head_.began;
    }
  } else {
    save_limit(context.members, context.store, JobKind::fsck, 0);
  }
  head_ = {
      .began = outcome.resumed_from.value_or(now), .repair = repair, .mounted = context.unattended};
  save();
}

bool Bookmark::usable() const {
  return !removed_ && context_.store.meta().writable() && !context_.store.meta().has_gaps();
}

std::optional<uint64_t> Bookmark::fingerprint(const Stripe& stripe) const {
  if (!usable()) return std::nullopt;
  const auto versions = std::make_shared<std::vector<std::optional<uint64_t>>>(stripe.disks.size());
  try {
    std::vector<Ticket> tickets;
    for (int shard = 0; shard < std::ssize(stripe.disks); ++shard) {
      const auto ask = [versions, name = ShardName{stripe.id, shard}](Directory& directory) {
        (*versions)[name.shard] = directory.version(name.path());
      };
      if (const auto disk = context_.members.disk(stripe.disks[shard])) {
        tickets.push_back(disk->submit(Priority::foreground, ask));
      } else {
        (*versions)[shard] = 1;  // Unlike any file, there or not.
      }
    }
    for (const Ticket& ticket : tickets) ticket.wait();
  } catch (const Error&) {
    return std::nullopt;
  }
  Encoder state;
  state.u64(head_.began).bytes(encode_stripe(stripe));
  for (const auto& version : *versions) {
    if (!version) return std::nullopt;
    state.u64(*version);
  }
  return checksum(as_bytes(state.take()));
}

bool Bookmark::is_marked(StripeId id, uint64_t fingerprint) const {
  return outcome_.resumed_from &&
         View(context_.store.meta()).get(mark_key(id)) == Encoder().u64(fingerprint).take();
}

void Bookmark::mark(StripeId id, uint64_t fingerprint) { unsaved_.emplace_back(id, fingerprint); }

std::string Bookmark::encode_head() const {
  std::vector<std::string_view> repairs;
  for (const Problem& problem : outcome_.problems) {
    if (problem.repaired && repairs.size() < kMostKeptRepairs) repairs.push_back(problem.what);
  }
  Encoder out;
  out.varint(head_.began).varint(head_.saved).u8(head_.repair ? 1 : 0).u8(head_.mounted ? 1 : 0);
  out.varint(outcome_.repaired).varint(repairs.size());
  for (const std::string_view what : repairs) out.string(what);
  return out.take();
}

void Bookmark::save() {
  const auto marks = std::exchange(unsaved_, {});
  head_.saved = std::max(head_.began, unix_now(context_));
  if (!usable()) return;
  try {
    Txn txn(context_.store.meta());
    txn.put(scrub_key(), encode_head());
    for (const auto& [id, fingerprint] : marks) {
      txn.put(mark_key(id), Encoder().u64(fingerprint).take());
    }
  } catch (const Error& error) {
    log_info("cannot record how far the scrub has come: {}", error.what());
  }
}

void Bookmark::save_if_due(bool limited) {
  const int64_t interval =
      std::clamp<int64_t>((head_.saved - head_.began) / kSavesPerScrub,
                          limited ? 1 : kShortestUnlimitedSaveSeconds, kLongestSaveSeconds);
  const bool repaired = std::exchange(head_.repaired, outcome_.repaired) != outcome_.repaired;
  if (repaired || unsaved_.size() >= kStepRecords || unix_now(context_) - head_.saved >= interval) {
    save();
  }
}

void Bookmark::remove() {
  MetaStore& meta = context_.store.meta();
  if (std::exchange(removed_, true) || !meta.writable()) return;
  try {
    Txn(meta).erase(scrub_key());
    const std::string prefix = marks_prefix();
    for (std::string from = prefix;;) {
      const auto marks = read_records(View(meta), prefix, from, kStepRecords);
      if (marks.empty()) return;
      context_.store.log().admit(false);
      Txn txn(meta);
      for (const Record& record : marks) txn.erase(record.key);
      from = key_after(marks.back().key);
    }
  } catch (const Error& error) {
    log_info("cannot drop the records of the scrub: {}", error.what());
  }
}

}  // namespace mendfs
