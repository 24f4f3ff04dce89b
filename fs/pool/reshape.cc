#include "fs/pool/reshape.h"

#include <algorithm>
#include <cerrno>

#include "base/error.h"
#include "base/text.h"
#include "codec/advice/comparison.h"
#include "fs/disk/label.h"
#include "fs/disk/remote.h"
#include "fs/jobs/shard_allocator.h"
#include "fs/pool/buckets.h"
#include "fs/pool/compress.h"
#include "fs/pool/replace.h"
#include "fs/pool/room.h"
#include "fs/pool/settings.h"
#include "fs/pool/ssds.h"
#include "fs/pool/upgrade.h"
#include "fs/tree/maintenance.h"
#include "fs/tree/reservations.h"

namespace mendfs {
namespace {

void refuse_excess_loss(Pool::Parts& pool) {
  const std::string refusal = excess_loss(*pool.members, pool.store);
  if (!refusal.empty()) throw Error(ENXIO, refusal);
}

bool has_shards_to_restore(Pool::Parts& pool) {
  ShardAllocator allocator(*pool.members, pool.store);
  bool found = false;
  for_each_stripe(pool.store, [&](const StripeUse& use) {
    found = found || !allocator.restore(use.stripe).empty();
  });
  return found;
}

// The share of the disks' bytes that holds user data.
double efficiency(const Code& code) {
  return static_cast<double>(code.data_cells().size()) / (code.n() * code.rows());
}

std::vector<std::string> advise_wider_code(Pool::Parts& pool) {
  constexpr int kWidest = 16;
  const auto code = present_code(pool.store);
  const int disks = count_active(take_lineup(*pool.members));
  const int n = std::min(disks, kWidest);
  const int m = code->n() - code->k();
  const double wider = static_cast<double>(n - m) / n;
  if (n <= code->n() || wider < efficiency(*code) * 1.05) return {};
  return {fmt::format(
      "A wider code would now pay: 'mendfs convert --code {}+{}' would make {:.0f}% of the disks "
      "usable, where {:.0f}% are now.{}",
      n - m, m, 100 * wider, 100 * efficiency(*code),
      n == disks ? " A rebuild would then need a new disk or a spare." : "")};
}

// The end of a refusal for want of room.
std::string beside_reservations(Store& store) {
  const uint64_t reserved = reserved_bytes(store);
  if (reserved == 0) return {};
  return fmt::format(", beside the {} that fallocate has reserved", format_size(reserved));
}

// Returns the step that starts the removal, or none if it has been started before.
std::vector<Replacement> choose_removal(Pool::Parts& pool, const Lineup& lineup,
                                        const MemberStatus& disk, const std::string& onto)
    REQUIRES(pool.reshaping) {
  const Member& member = disk.member;
  Replacement step{.old = member.id};
  const MemberStatus* target = member_at(lineup, onto);
  if (disk.online && member.role == Role::active && !is_bucket(member.path)) {
    std::vector<std::string> left = active_paths(lineup, member.id);
    if (!onto.empty()) left.push_back(onto);
    refuse_few_local_members(left, wanted_replicas(pool.store.table().census()),
                             fmt::format("without {} there would be", member.path));
  }
  if (onto.empty()) {
    if (member.role == Role::leaving && member.departure == Departure::asked) return {};
    if (!member.is_data_disk()) return {step};
    const int left = count_active(lineup) - (disk.takes_shards() ? 1 : 0);
    const auto code = present_code(pool.store);
    if (left < code->n()) {
      fail(EINVAL,
           "without {} there would be {}, and {} takes {}: name a new directory with --onto, or "
           "first convert to a narrower code",
           member.path, counted(left, "disk"), code->spec(), code->n());
    }
  } else if (member.role == Role::spare) {
    fail(EINVAL, "{} is a spare and holds nothing: remove it without --onto", member.path);
  } else if (target == nullptr || !target->online) {
    pool.members->check_adoptable({onto});
    if (member.ssd) refuse_small_ssd(*pool.members, onto);
    step.directory = onto;
  } else if (target->member.id == member.successor) {
    return {};
  } else if (member.ssd) {
    fail(EINVAL, "{} is already a member: an SSD goes onto an empty directory", onto);
  } else if (target->member.role == Role::spare) {
    step.spare = target->member.id;
  } else {
    fail(EINVAL, "{} is already a member: --onto takes an empty directory or a spare", onto);
  }
  if (const uint64_t lacking = bytes_without_room(pool, {step}, Purpose::user)) {
    fail(ENOSPC, "the data on {} would not fit: {} would find no room{}", member.path,
         format_size(lacking), beside_reservations(pool.store));
  }
  return {step};
}

void check_fit(Pool::Parts& pool, const std::shared_ptr<const Code>& code) {
  const Lineup lineup = take_lineup(*pool.members);
  if (const auto missing = missing_disks(lineup); !missing.empty()) {
    fail(ENXIO, "cannot convert without {}: run 'mendfs rebuild' first", list_paths(missing));
  }
  if (count_active(lineup) < code->n()) {
    fail(EINVAL, "{} takes {} disks, and the pool has {}: run 'mendfs add' first", code->spec(),
         code->n(), count_active(lineup));
  }
  refuse_few_local_members(active_paths(lineup), code->tolerates() + 1,
                           code->spec() + " would have");
  auto capacity = pool.store.log().disk_room(Purpose::user);
  Census census = pool.store.table().census();
  for (auto& [disk, bytes] : capacity) bytes += census.shard_bytes[disk];
  // A little is kept back for the last stripes, which may be short or lie unevenly.
  const auto holds = static_cast<uint64_t>(static_cast<double>(stripe_depth(capacity, code->n())) *
                                           user_share(pool.store, code) * 0.97);
  uint64_t needed = pool.store.log().space().live_bytes;
  const uint64_t reserved = reserved_bytes(pool.store);
  if (needed + reserved > holds) {
    // Only now is it worth counting shared bytes once.
    needed = 0;
    for_each_stripe(pool.store, [&](const StripeUse& use) {
      needed += distinct_live_bytes(pool.store, use.stripe.id);
    });
  }
  // A code that is no wider and no costlier fits wherever the present one does.
  const auto present = present_code(pool.store);
  const bool shrinks = code->n() <= present->n() && efficiency(*code) >= efficiency(*present);
  if (needed + reserved > holds && !shrinks) {
    fail(ENOSPC, "the data would not fit: with {} the pool holds {}, and {} are in use{}",
         code->spec(), format_size(holds), format_size(needed), beside_reservations(pool.store));
  }
}

}  // namespace

Undertaking begin_rebuild(Pool::Parts& pool, const std::vector<std::string>& onto, bool accept_loss,
                          RateLimit limit) {
  const MutexLock lock(pool.reshaping);
  if (!accept_loss) refuse_excess_loss(pool);
  std::set<DiskId> all;
  const Lineup before = take_lineup(*pool.members);
  for (const auto& [id, disk] : before) all.insert(id);
  const Replacements chosen = choose_replacements(pool, onto, all);
  if (chosen.steps.empty() && !chosen.obstacle.empty() && !pool.jobs.find(JobKind::restore) &&
      !has_shards_to_restore(pool)) {
    throw Error(ENXIO, chosen.obstacle);
  }

  if (!pool.options.members.read_only && !pool.members->writable()) pool.members->allow_degraded();
  pool.start_writing();
  replace_disks(pool, chosen.steps);
  pool.meta->forgive_ssds();
  pool.lost.clear();
  Undertaking undertaking{
      .job = start_restore(pool.job_context, limit),
      .notes = onto.empty() ? std::vector<std::string>() : member_warnings(*pool.members),
      .success = "The pool has its full redundancy."};
  if (!chosen.obstacle.empty())
    undertaking.notes.push_back("Not all is rebuilt: " + chosen.obstacle);
  for (const Replacement& step : chosen.steps) {
    if (!before.at(step.old).member.ssd) continue;
    undertaking.notes.push_back(
        fmt::format("{} replaces an SSD, and takes no shards.", step.directory));
  }
  undertaking.shortfall = [&pool] { return redundancy_shortfall(*pool.members, pool.store); };
  return undertaking;
}

Undertaking begin_add(Pool::Parts& pool, const std::string& path, bool spare, RateLimit limit) {
  const MutexLock lock(pool.reshaping);
  refuse_excess_loss(pool);
  const Lineup lineup = take_lineup(*pool.members);
  const MemberStatus* known = member_at(lineup, path);
  const Role role = spare ? Role::spare : Role::active;
  if (known == nullptr) {
    pool.members->check_adoptable({path});
    pool.start_writing();
    pool.members->adopt(path, role);
  } else if (known->member.ssd) {
    fail(EEXIST, "{} is an SSD of this pool: give --ssd, or run 'mendfs remove' on it first", path);
  } else if (!known->online) {
    fail(EEXIST, "{} is the place of a missing disk: replace it with 'mendfs rebuild --onto'",
         path);
  } else if (spare || (known->member.role == role && !pool.jobs.find(JobKind::rebalance) &&
                       !ShardAllocator(*pool.members, pool.store).unbalanced())) {
    fail(EEXIST, "{} is already a member of this pool", path);
  } else {
    // This puts a spare to work, calls off a removal, or resumes an add that was cut short.
    pool.start_writing();
    if (known->member.role != role) pool.members->set_role(known->member.id, role);
  }

  Undertaking undertaking{
      .job = start_rebalance(pool.job_context, limit),
      .notes = member_warnings(*pool.members),
      .success = fmt::format("{} is now a {} of the pool.", path, spare ? "spare" : "member")};
  if (const auto missing = missing_disks(lineup); !missing.empty()) {
    undertaking.notes.push_back(
        fmt::format("Run 'mendfs rebuild' to make up for {}.", list_paths(missing)));
  } else if (!spare) {
    for (std::string& note : advise_wider_code(pool)) undertaking.notes.push_back(std::move(note));
  }
  undertaking.shortfall = [job = undertaking.job] { return job->outcome().shortfall; };
  return undertaking;
}

Undertaking begin_remove(Pool::Parts& pool, const std::string& path, const std::string& onto,
                         RateLimit limit) {
  const MutexLock lock(pool.reshaping);
  refuse_excess_loss(pool);
  const Lineup lineup = take_lineup(*pool.members);
  const MemberStatus* disk = member_at(lineup, path);
  if (disk == nullptr) fail(ENOENT, "{} is not a member of this pool", path);
  // A missing spare's or SSD's path may since have been given to another member.
  for (const auto& [id, other] : lineup) {
    if (!other.online && !other.member.is_data_disk() && other.member.path == path) disk = &other;
  }
  const std::vector<Replacement> steps = choose_removal(pool, lineup, *disk, onto);

  pool.start_writing();
  replace_disks(pool, steps);
  pool.lost.clear();
  Undertaking undertaking{.job = start_restore(pool.job_context, limit),
                          .success = fmt::format("{} has left the pool.", path)};
  if (is_bucket(onto)) undertaking.notes = member_warnings(*pool.members);
  undertaking.shortfall = [&pool, id = disk->member.id, path] {
    return take_lineup(*pool.members).contains(id) ? path + " is still a member." : "";
  };
  return undertaking;
}

Undertaking begin_convert(Pool::Parts& pool, const std::optional<std::string>& spec,
                          RateLimit limit) {
  auto code = spec ? Code::from_spec(*spec) : nullptr;
  const MutexLock lock(pool.reshaping);
  if (!code) code = present_code(pool.store);
  refuse_excess_loss(pool);
  const bool changes = code->spec() != present_code(pool.store)->spec();
  // Such stripes are told from new ones by the id of their code, which then has to be a new one.
  const bool was_old = !pool.members->has_read_feature(kFillByShardFeature);
  const bool recompresses = needs_recompression(pool);
  const bool renews = was_old || recompresses || has_old_layout(pool.store, *code);
  if (changes || renews) check_room_to_decompress(pool);
  if (changes || renews) check_fit(pool, code);

  pool.start_writing();
  std::vector<std::string> notes;
  if (auto note = turn_on_features(pool)) notes.push_back(std::move(*note));
  if (std::string caveat = pool_caveat(code->construction().layout); !caveat.empty()) {
    notes.push_back(std::move(caveat));
  }
  if (changes || renews) {
    // The replicas come first, so that no crash leaves a code with fewer than it calls for.
    pool.meta->maintain(
        std::max(wanted_replicas(pool.store.table().census()), code->tolerates() + 1));
    pool.store.log().set_code(*code, renews);
    if (recompresses) note_recompression(pool);
    if (const int ssds = count_fit_ssds(take_lineup(*pool.members)); ssds > 0) {
      notes.push_back(ssd_benefit(ssds, code->tolerates() + 1));
    }
  }
  // Wider stripes need room on more disks at once.
  if (ShardAllocator(*pool.members, pool.store).unbalanced())
    start_rebalance(pool.job_context, limit);
  Undertaking undertaking{
      .job = start_convert(pool.job_context, limit),
      .notes = std::move(notes),
      .success = fmt::format("Every stripe now has the code {}.", code->spec())};
  if (recompresses) {
    undertaking.success +=
        fmt::format(" Its data is stored as compress={} asks.", setting_of(*pool.meta, "compress"));
  }
  undertaking.shortfall = [&pool, code, job = undertaking.job] {
    const std::string now = present_code(pool.store)->spec();
    if (now == code->spec() && job->outcome().shortfall.empty())
      return decompression_shortfall(pool);
    return now == code->spec() ? job->outcome().shortfall : "A later request chose " + now + ".";
  };
  return undertaking;
}

}  // namespace mendfs
