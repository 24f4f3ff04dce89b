#include "fs/control/verdict.h"

#include <fmt/format.h>

#include <algorithm>

#include "base/error.h"
#include "base/text.h"
#include "fs/disk/label.h"
#include "fs/disk/remote.h"
#include "fs/pool/replace.h"
#include "fs/pool/room.h"
#include "fs/tree/history/advice.h"
#include "fs/tree/maintenance.h"

namespace mendfs {
namespace {

constexpr const char* kOntoNew = " --onto NEW-DIR";
constexpr const char* kListSnapshots = "snapshot list";

// Not every shell knows the $'...' of shell_word(), but all know printf.
std::string path_word(std::string path) {
  if (path.starts_with('-')) path.insert(0, "./");
  if (!shell_word(path).starts_with('$')) return shell_word(path);
  if (path.ends_with('\n')) path += '/';  // The shell would drop it.
  std::string format;
  for (const char letter : path) {
    const auto byte = static_cast<uint8_t>(letter);
    const bool plain = byte >= ' ' && byte <= '~' &&
                       std::string_view("'\\%!").find(letter) == std::string_view::npos;
    format += plain ? std::string(1, letter) : fmt::format("\\{:03o}", byte);
  }
  return fmt::format("\"$(printf '{}')\"", format);
}

template <typename Test>
std::vector<MemberStatus> disks_that(const Lineup& lineup, const Test& test) {
  std::vector<MemberStatus> disks;
  for (const auto& [id, disk] : lineup) {
    if (test(disk)) disks.push_back(disk);
  }
  return disks;
}

// "/a is slow." or "/a, /b are slow.". Empty without disks.
std::string sentence_on(const std::vector<MemberStatus>& disks, std::string_view what) {
  if (disks.empty()) return {};
  return fmt::format("{} {} {}.", list_paths(disks), disks.size() == 1 ? "is" : "are", what);
}

std::string join_sentences(std::initializer_list<std::string> sentences) {
  std::string text;
  for (const std::string& one : sentences) text += (text.empty() || one.empty() ? "" : " ") + one;
  return text;
}

class Judge {
 public:
  Judge(Pool::Parts& pool, const Lineup& lineup, const Census& census)
      : pool_(pool), lineup_(lineup), census_(census), missing_(missing_disks(lineup)) {}

  // Empty unless some data or metadata cannot be read, or may not be what it seems.
  [[nodiscard]] std::optional<Verdict> loss(uint64_t lost_stripes) const {
    const auto newer = disks_that(lineup_, [](const MemberStatus& disk) { return disk.newer; });
    if (!newer.empty()) {
      return Verdict{"degraded",
                     true,
                     sentence_on(newer, "newer than the state that this mount shows") +
                         " Mount the pool again.",
                     "mount",
                     "",
                     true};
    }
    if (!excess_loss(*pool_.members, pool_.store).empty()) {
      return rescue(
          shortfall_ +
          " That is more than the pool tolerates: bring them back, or save what is left." +
          std::string(pool_.options.upkeep ? " Disks that are back at other paths can be given to "
                                             "'mendfs rebuild --onto' as they are."
                                           : ""));
    }
    if (!pool_.loss_accepted || pool_.meta->has_gaps()) {
      const std::string what = pool_.loss_accepted ? "some records are in no copy of the metadata."
                                                   : pool_.salvaged.summary;
      return Verdict{"damaged",
                     true,
                     join_sentences({sentence_on(missing_ssds(lineup_), "missing"),
                                     "The metadata is damaged: " + what +
                                         " Bring back any disk that may hold more."}),
                     "fsck",
                     " --repair --accept-loss",
                     true};
    }
    if (lost_stripes == 0) return {};
    const std::string stripes = counted(lost_stripes, "stripe");
    if (!missing_.empty()) {
      return rescue(join_sentences(
          {shortfall_, older_,
           fmt::format("Until what is missing is back, {} cannot be read in full: keep the files, "
                       "and bring it back, or save what is left.",
                       stripes)}));
    }
    const std::string facts = fmt::format("Data may be lost in {}.", stripes);
    if (older_.empty()) return repair(facts);
    return rescue(facts + " " + older_ + " Put newer versions back, if there are any.");
  }

  [[nodiscard]] std::optional<Verdict> redundancy() const {
    if (shortfall_.empty()) return {};
    Verdict verdict{
        "degraded", true,
        join_sentences({shortfall_, older_, ailments(), ssd_troubles(), margin(), uncovered()}),
        "rebuild"};
    const auto job = pool_.jobs.find(JobKind::restore);
    // A job that merely looks for work, with a disk missing and no successor, rebuilds nothing.
    if (job && (job->progress().total_bytes > 0 ||
                std::ranges::all_of(missing_, [](const MemberStatus& disk) {
                  return disk.member.role == Role::leaving;
                }))) {
      verdict.state = "rebuilding";
      verdict.message += " A rebuild is running.";
    }
    const int needed = directories_needed();
    const bool replaceable = !missing_.empty() || !ailing(Ailment::read_only).empty();
    if (needed > 0 && !replaceable) {
      verdict.verb = "add";
      verdict.arguments = " --disk NEW-DIR";
    } else if (!missing_.empty()) {
      for (int i = 0; i < needed; ++i) verdict.arguments += kOntoNew;
      verdict.message += " A disk that is back at another path can be given to --onto as it is.";
    } else {
      advise_on_ailments(verdict);
    }
    return verdict;
  }

  [[nodiscard]] std::optional<Verdict> leftovers() const {
    if (const auto files = incomplete_files(pool_); !files.empty()) {
      const std::string others =
          files.size() == 1 ? "" : " and of " + counted(files.size() - 1, "other file");
      const char* remedy = only_in_snapshots(pool_.tree.snapshots(), files)
                               ? kOnlySnapshotsHurt
                               : "Write them again, or delete them.";
      return Verdict{"damaged", true,
                     fmt::format("Parts of {}{} are not stored. {}", shell_word(files.front()),
                                 others, remedy),
                     "fsck"};
    }
    const auto scrub = pool_.logbook.history().scrub;
    // No repair succeeds on a read-only disk.
    if (!scrub || scrub->errors <= scrub->repaired || !ailing(Ailment::read_only).empty())
      return {};
    return repair(
        fmt::format("The last scrub left {}.", counted(scrub->errors - scrub->repaired, "error")));
  }

  // For a pool that has all its data and redundancy.
  [[nodiscard]] Verdict chores() const {
    Verdict verdict{.message = margin()};
    for (const auto& [id, disk] : lineup_) {
      const bool stalled = disk.member.role == Role::leaving && !pool_.jobs.find(JobKind::restore);
      if (disk.online ? !stalled : disk.member.ssd) continue;
      verdict.message += disk.online
                             ? fmt::format(" The removal of {} is unfinished.", disk.member.path)
                             : fmt::format(" The spare {} is missing.", disk.member.path);
      advise_removal(verdict, disk);
      return verdict;
    }
    if (const std::string facts = ailments(); !facts.empty()) {
      verdict.message = join_sentences({facts, ssd_troubles(), verdict.message, uncovered()});
      advise_on_ailments(verdict);
    } else if (const auto ssds = troubled_ssds(); !ssds.empty()) {
      const MemberStatus& ssd = ssds.front();
      const char* cure = ssd.ailment == Ailment::full ? "Make room on it," : "Check it,";
      verdict.message =
          join_sentences({ssd_troubles(), verdict.message, ssd.online ? cure : "Bring it back,",
                          "or remove it. 'mendfs add --ssd' takes a new one."});
      advise_removal(verdict, ssd);
    } else if (const auto buckets = buckets_behind(); !buckets.empty()) {
      verdict.message = join_sentences(
          {verdict.message, sentence_on(buckets, "without the last checkpoint"),
           "The buckets alone would not give the pool back as it is. The log says why: a store or "
           "/var/tmp may be full."});
    } else if (pool_.meta->disks_refuse_checkpoints()) {
      verdict.message +=
          " No hard disk takes a checkpoint, so what only the SSDs hold keeps growing. Make room "
          "on the hard disks.";
    } else if (census_.other_code_stripes > 0 && !pool_.jobs.find(JobKind::convert)) {
      verdict.message += " A conversion is unfinished.";
      verdict.verb = "convert";
      verdict.arguments = " --code " + shell_word(present_code(pool_.store)->spec());
    } else if (const std::string lack = uncovered(); !lack.empty()) {
      verdict.message += " " + lack + " Add a disk, or delete files.";
      verdict.verb = "add";
      verdict.arguments = " --disk NEW-DIR";
    } else if (const std::string advice = full_of_snapshots(); !advice.empty()) {
      verdict.needs_attention = false;
      verdict.message = join_sentences({"The pool is nearly full.", advice, verdict.message});
      verdict.verb = kListSnapshots;
    } else {
      verdict.needs_attention = false;
      verdict.message = "All is well. " + verdict.message;
    }
    return verdict;
  }

 private:
  [[nodiscard]] std::string margin() const {
    const int disks = can_lose(*pool_.members, pool_.store);
    const char* writes =
        can_write_stripes(*pool_.members, pool_.store) ? "" : "The pool takes no writes.";
    if (disks <= 0) return join_sentences({writes, "The loss of one more disk would lose data."});
    return join_sentences({writes, fmt::format("The pool can lose {}.", counted(disks, "disk"))});
  }

  [[nodiscard]] std::string full_of_snapshots() const {
    constexpr uint64_t kLastPart = 50;
    const Space space = pool_.store.log().space();
    if (space.free_bytes > space.total_bytes / kLastPart) return {};
    return advice_on_held_space(pool_.tree.snapshots());
  }

  [[nodiscard]] std::string uncovered() const {
    const uint64_t bytes = reservations_uncovered(pool_.store);
    if (bytes == 0) return {};
    return fmt::format("Of the room that fallocate has reserved, {} is no longer covered.",
                       format_size(bytes));
  }

  [[nodiscard]] std::vector<MemberStatus> ailing(Ailment ailment) const {
    return disks_that(lineup_, [&](const MemberStatus& disk) {
      return disk.ailment == ailment && !disk.member.ssd;
    });
  }

  // One that has just joined or returned is about to get the checkpoint.
  [[nodiscard]] std::vector<MemberStatus> buckets_behind() const {
    if (!pool_.members->has_read_feature(kBucketFeature) ||
        (pool_.meta->checkpoint_due() && !pool_.meta->disks_refuse_checkpoints())) {
      return {};
    }
    const MetaStore::CheckpointState last = pool_.meta->checkpoint_state();
    return disks_that(lineup_, [&](const MemberStatus& disk) {
      return is_bucket(disk.member.path) && disk.takes_shards() &&
             std::ranges::count(last.holders, disk.member.id) == 0;
    });
  }

  [[nodiscard]] std::vector<MemberStatus> troubled_ssds() const {
    const std::vector<DiskId> shunned = pool_.meta->shunned_ssds();
    return disks_that(lineup_, [&](const MemberStatus& disk) {
      return disk.member.ssd && (!disk.online || disk.ailment != Ailment::none ||
                                 std::ranges::count(shunned, disk.member.id) > 0);
    });
  }

  [[nodiscard]] std::string ssd_troubles() const {
    const std::vector<MemberStatus> ssds = troubled_ssds();
    std::string text;
    for (const MemberStatus& ssd : ssds) {
      const char* what = ssd.ailment == Ailment::none ? "failing" : ailment_name(ssd.ailment);
      text = join_sentences(
          {text, fmt::format("The SSD {} is {}.", ssd.member.path, ssd.online ? what : "missing")});
    }
    const auto is_on_hard_disk = [&](DiskId id) {
      return lineup_.contains(id) && !lineup_.at(id).member.ssd;
    };
    if (ssds.empty() || std::ranges::none_of(pool_.meta->replicas(), is_on_hard_disk)) return text;
    return text + " Hard disks hold replicas of the metadata, and each change wakes them.";
  }

  [[nodiscard]] std::string ailments() const {
    const auto on = [&](Ailment one) { return sentence_on(ailing(one), ailment_name(one)); };
    return join_sentences({on(Ailment::read_only), on(Ailment::slow), on(Ailment::full)});
  }

  [[nodiscard]] Verdict rescue(std::string message) const {
    const bool any = !disks_that(lineup_, [](auto& disk) { return disk.online; }).empty();
    return {"damaged", true, std::move(message), any ? "extract" : "", " --to DIR"};
  }

  // A repair is refused beside a mere check, and joining that is the way to wait for it.
  [[nodiscard]] Verdict repair(const std::string& message) const {
    if (!pool_.jobs.find(JobKind::fsck)) return {"damaged", true, message, "fsck", " --repair"};
    return {"damaged", true, message + " A check is running.", "fsck"};
  }

  // What a dry run of the request says. While another request is being weighed, it is taken to fit.
  template <typename DryRun>
  [[nodiscard]] bool fits(const DryRun& run) const {
    if (!pool_.reshaping.try_lock()) return true;
    const MutexLock lock(pool_.reshaping, std::adopt_lock);
    try {
      return run();
    } catch (const Error&) {
      return false;
    }
  }

  // For the disks that neither a spare nor free space could replace.
  [[nodiscard]] int directories_needed() const {
    const auto spares = disks_that(lineup_, [](const MemberStatus& disk) {
      return disk.takes_writes() && disk.member.role == Role::spare;
    });
    const int lacking = present_code(pool_.store)->n() - count_active(lineup_);
    if (missing_.empty()) return lacking;
    std::set<DiskId> vacant;
    for (const MemberStatus& disk : missing_) {
      if (!lineup_.contains(disk.member.successor)) vacant.insert(disk.member.id);
    }
    const int read_only = static_cast<int>(std::ranges::count_if(
        ailing(Ailment::read_only), [](auto& disk) { return disk.member.role == Role::active; }));
    const int most = static_cast<int>(vacant.size()) + read_only;
    if (spares.empty() && lacking >= static_cast<int>(vacant.size()))
      return std::min(lacking, most);
    // The others must also have room, and a spare must be large enough.
    const int needed = std::max(lacking - static_cast<int>(spares.size()), 0);
    const bool enough =
        pool_.jobs.find(JobKind::restore) || fits([&]() NO_THREAD_SAFETY_ANALYSIS {
          return choose_replacements(pool_, {}, vacant).steps.size() + needed >= vacant.size();
        });
    return std::min(enough ? needed : std::max(needed, static_cast<int>(vacant.size())), most);
  }

  void advise_removal(Verdict& verdict, const MemberStatus& disk) const {
    const Member& member = disk.member;
    verdict.verb = "remove";
    verdict.arguments = " --disk " + path_word(member.path);
    const auto heir = lineup_.find(member.successor);
    if (!member.is_data_disk() || (heir != lineup_.end() && heir->second.takes_shards())) return;
    const int left = count_active(lineup_) - (disk.takes_shards() ? 1 : 0);
    const bool absorbed =
        left >= present_code(pool_.store)->n() && fits([&]() NO_THREAD_SAFETY_ANALYSIS {
          return bytes_without_room(pool_, {{.old = member.id}}, Purpose::user) == 0;
        });
    if (!absorbed) verdict.arguments += kOntoNew;
  }

  // Leaves the command as it is, if no disk ails.
  void advise_on_ailments(Verdict& verdict) const {
    const std::vector<MemberStatus> full = ailing(Ailment::full);
    if (const auto read_only = ailing(Ailment::read_only); !read_only.empty()) {
      verdict.message += " Repair the filesystem and mount it for writing, or replace the disk.";
      advise_removal(verdict, read_only.front());
      const auto voters =
          disks_that(lineup_, [](auto& disk) { return disk.member.is_data_disk(); });
      if (2 * std::ranges::count_if(voters, &MemberStatus::takes_writes) > std::ssize(voters))
        return;
      // Only a rebuild goes on without a quorum.
      verdict.verb = "rebuild";
      verdict.arguments.clear();
      for (const MemberStatus& disk : read_only) {
        if (disk.member.role != Role::spare && !lineup_.contains(disk.member.successor)) {
          verdict.arguments += kOntoNew;
        }
      }
    } else if (std::ssize(full) > census_.most_tolerated) {
      verdict.message += " The pool needs room on those filesystems.";
      verdict.verb.clear();
    } else if (!full.empty()) {
      verdict.message += " Move what other programs keep there elsewhere, or replace the disk.";
      advise_removal(verdict, full.front());
    } else if (const auto slow = ailing(Ailment::slow); !slow.empty() && shortfall_.empty()) {
      verdict.message += " Check the disk and its cable, or replace it.";
      advise_removal(verdict, slow.front());
    }
  }

  Pool::Parts& pool_;
  const Lineup& lineup_;
  const Census& census_;
  const std::vector<MemberStatus> missing_;
  const std::string shortfall_ = redundancy_shortfall(*pool_.members, pool_.store);
  const std::string older_ = sentence_on(pool_.auditor.older_members(), "older than the pool");
};

}  // namespace

std::vector<std::string> incomplete_files(Pool::Parts& pool) {
  try {
    return paths_with_gaps(pool.store);
  } catch (const Error&) {
    return {};  // The verdict tells of metadata that cannot be read.
  }
}

Verdict judge_pool(Pool::Parts& pool, const Lineup& lineup, const Census& census, uint64_t lost) {
  if (pool.members->superseded()) {
    return {"damaged", true,
            "Another writer has taken over the pool, so this mount has stopped and knows nothing "
            "of its state.",
            "unmount"};
  }
  const Judge judge(pool, lineup, census);
  if (auto verdict = judge.loss(lost)) return *verdict;
  if (auto verdict = judge.redundancy()) return *verdict;
  if (auto verdict = judge.leftovers()) return *verdict;
  return judge.chores();
}

std::string next_command(Pool::Parts& pool, const Verdict& verdict, const Lineup& lineup,
                         std::string name) {
  const std::string& verb = verdict.verb;
  if (verb.empty()) return {};
  std::string members;
  for (const auto& [id, disk] : lineup) {
    if (name.empty() && disk.online && disk.member.role == Role::active) name = disk.member.path;
    if (disk.online || disk.newer) members += " " + path_word(disk.member.path);
  }
  const std::string word = name.empty() ? "POOL" : path_word(name);
  const bool writes = verb != "extract" && verb != "unmount" && verb != kListSnapshots &&
                      (verb != "fsck" || !verdict.arguments.empty());
  if (!pool.options.upkeep || !(verdict.unmounted || (writes && pool.options.members.read_only))) {
    return fmt::format("mendfs {} {}{}", verb, word, verdict.arguments);
  }
  const std::string place = (pool.options.members.read_only ? " -o ro " : " ") + word;
  // With its only copy of some records gone, the mount cannot be closed in order.
  const bool stuck = pool.meta->has_gaps() && !missing_ssds(lineup).empty();
  return fmt::format("mendfs unmount {}{} && mendfs {}{}{}", stuck ? "--lazy " : "", word, verb,
                     members, verb == "mount" ? place : verdict.arguments);
}

}  // namespace mendfs
