#include <algorithm>
#include <cerrno>
#include <future>

#include "base/error.h"
#include "base/log.h"
#include "base/text.h"
#include "fs/jobs/chores.h"
#include "fs/jobs/jobs.h"
#include "fs/jobs/queries.h"
#include "fs/jobs/stripe_check.h"
#include "fs/tree/maintenance.h"

namespace mendfs {
namespace {

constexpr int kMostTreePasses = 4;
constexpr std::chrono::milliseconds kReplicaPatience{50};

struct ReplicaReport {
  std::vector<Problem> problems;
  std::optional<Problem> shortage;
};

// A replica whose folder was swapped for an equal copy writes to files that are gone. That shows
// only after a commit, for which the bookmark has left a change.
void commit_once(Store& store) {
  try {
    if (store.meta().writable() && !store.meta().has_gaps()) store.log().sync();
  } catch (const Error& error) {
    log_info("cannot commit before the check of the replicas: {}", error.what());
  }
}

ReplicaReport examine_replicas(Members& members, Store& store, bool repair) {
  const auto reachable = [&] {
    return std::min(wanted_replicas(store.table().census()), count_active(take_lineup(members)));
  };
  const auto replicas = [&] { return static_cast<int>(store.meta().replicas().size()); };
  const int found = replicas();
  const std::vector<ReplicaProblem> problems = store.meta().verify(repair);
  if (repair) tend_replicas(members, store);
  const bool enough = repair && replicas() >= reachable();
  // Only a second look tells what the repair has achieved.
  const std::vector<ReplicaProblem> left =
      enough && !problems.empty() ? store.meta().verify(false) : problems;
  ReplicaReport report;
  const auto add = [&](const ReplicaProblem& problem, bool repaired) {
    report.problems.push_back(
        {fmt::format("the metadata on {}: {}", path_of_disk(members, problem.disk), problem.what),
         repaired});
  };
  for (const ReplicaProblem& problem : problems) {
    add(problem, std::ranges::count(left, problem.disk, &ReplicaProblem::disk) == 0);
  }
  for (const ReplicaProblem& problem : left) {
    if (std::ranges::count(problems, problem.disk, &ReplicaProblem::disk) == 0) add(problem, false);
  }
  if (problems.empty() && found < reachable()) {
    report.shortage = {fmt::format("the metadata has {} of its {} replicas", found, reachable()),
                       enough};
  }
  return report;
}

class FsckJob final : public Job {
 public:
  FsckJob(const JobContext& context, bool repair, bool asked)
      : Job("fsck"),
        context_(context),
        asked_(asked),
        bookmark_(context, repair, outcome()),
        repair_(bookmark_.repairs()),
        repair_wanted_(repair_) {}

  // False if somebody waits for this check, and has not allowed it to repair.
  bool join(bool repair) {
    if (!asked_.exchange(true) && repair) repair_wanted_ = true;
    return repair_wanted_ || !repair;
  }

  bool step() override {
    take_stale();
    try {
      if (failure_) std::rethrow_exception(std::exchange(failure_, nullptr));
      const bool between = phase_ != Phase::replicas && phase_ != Phase::done;
      if (repair_wanted_ && !repair_ && between) turn_into_repair();
      advance_phase();
      bookmark_.save_if_due(progress().limit != 0);
    } catch (const Error& error) {
      if (error.code() != EIO || !context_.store.meta().has_gaps()) throw;
      report_gaps();
    }
    return phase_ != Phase::done;
  }

  // The replicas' check touches no stripe, so it may go on beside another job.
  void pause() override {
    if (replicas_.valid() && context_.background && context_.jobs.stopping()) replicas_.wait();
    try {
      if (stripes_) stripes_->drain();
      bookmark_.save();
    } catch (...) {
      failure_ = std::current_exception();
    }
  }

 private:
  enum class Phase { disks, replicas, stripes, tree, strays, done };

  void advance_phase() {
    switch (phase_) {
      case Phase::disks:
        report_salvage();
        check_disks();
        commit_once(context_.store);
        replicas_ = std::async(context_.background ? std::launch::async : std::launch::deferred,
                               examine_replicas, std::ref(context_.members),
                               std::ref(context_.store), repair_);
        phase_ = Phase::replicas;
        return;
      case Phase::replicas:
        return await_replicas();
      case Phase::stripes:
        return check_stripes();
      case Phase::tree:
        return check_files();
      case Phase::strays:
        if (unswept_.empty()) return finish();
        check_strays(unswept_.back());
        return unswept_.pop_back();
      case Phase::done:
        return;
    }
  }

  // What the check has found so far, it finds again.
  void turn_into_repair() {
    if (stripes_) stripes_->drain();
    stripes_.reset();
    tree_.reset();
    Outcome kept{.errors = outcome().repaired,
                 .repaired = outcome().repaired,
                 .problems = outcome().problems,
                 .resumed_from = outcome().resumed_from};
    std::erase_if(kept.problems, [](const Problem& problem) { return !problem.repaired; });
    outcome() = std::move(kept);
    findings_.forget_evident();
    repair_ = true;
    bookmark_.start_repairing();
    bookmark_.save();
    phase_ = Phase::disks;
  }

  // A repair could not have started without making the salvaged state the pool.
  void report_salvage() {
    const SalvageReport& salvaged = context_.salvaged;
    if (salvaged.summary.empty()) return;
    findings_.add_evident(salvaged.summary, repair_);
    for (const std::string& finding : salvaged.findings) findings_.add_evident(finding, repair_);
    if (repair_) return;
    outcome().notes.emplace_back(
        "This check is of the newest state that is left. Bring back any disk that may hold more. "
        "Then 'mendfs fsck --repair --accept-loss' makes that state the pool.");
  }

  // The tree's rules would take a record that cannot be read for one that is wrong.
  void report_gaps() {
    findings_.add("some records are in no copy of the metadata, so the check could not go on",
                  false);
    outcome().notes.emplace_back(
        "Unmount the pool, and run 'mendfs fsck --repair' on its members. That names what the "
        "records covered, and mends the rest.");
    stripes_.reset();
    finish();
  }

  void check_disks() {
    for (const MemberStatus& disk : missing_disks(take_lineup(context_.members))) {
      findings_.add_evident(fmt::format("{} is missing: {}", disk.member.path, disk.problem),
                            false);
    }
    for (const MemberStatus& ssd : missing_ssds(take_lineup(context_.members))) {
      const std::string note =
          fmt::format("The SSD {} is missing: {}.", ssd.member.path, ssd.problem);
      outcome().notes.push_back(note);
    }
    const std::vector<DiskId> damaged = context_.members.check_labels(repair_);
    std::vector<DiskId> left = damaged;
    if (repair_ && !damaged.empty()) left = context_.members.check_labels(false);
    for (const DiskId disk : damaged) {
      if (repair_) context_.store.mender().count_damage(disk);
      findings_.add(
          fmt::format("a copy of the label on {} is damaged", path_of_disk(context_.members, disk)),
          std::ranges::count(left, disk) == 0);
    }
  }

  void await_replicas() {
    if (replicas_.wait_for(kReplicaPatience) == std::future_status::timeout) return;
    const ReplicaReport report = replicas_.get();
    for (const Problem& problem : report.problems) findings_.add(problem.what, problem.repaired);
    if (report.shortage) findings_.add_evident(report.shortage->what, report.shortage->repaired);
    if (context_.store.meta().has_gaps()) return report_gaps();
    if (!context_.store.mender().check_counters(repair_)) {
      findings_.add("the space counters disagree with the stripe table", repair_);
    }
    stripes_ = std::make_unique<StripeCheck>(context_, bookmark_, findings_,
                                             [this](uint64_t bytes) { advance(bytes); });
    set_remaining(stripes_->total_bytes());
    phase_ = Phase::stripes;
  }

  void check_stripes() {
    if (stripes_->done()) {
      phase_ = Phase::tree;
      return;
    }
    charge(stripes_->step());
    // Under a limit the next step may be far off, and progress should show before it.
    if (due() > Clock::now() + std::chrono::seconds(1)) stripes_->drain();
  }

  // One repair can lay another fault bare, so the last pass must find nothing to mend.
  void check_files() {
    if (!tree_) tree_ = std::make_unique<TreeCheck>(context_.store, repair_);
    if (tree_->step()) return;
    const TreeReport tree = std::exchange(tree_, nullptr)->report();
    if (context_.store.meta().has_gaps()) fail(EIO, "some records cannot be read");
    const bool last = tree.repaired == 0 || ++tree_passes_ == kMostTreePasses;
    outcome().errors += last ? tree.errors : tree.repaired;
    outcome().repaired += last ? 0 : tree.repaired;
    for (const TreeProblem& problem : tree.problems) {
      if (outcome().problems.size() == Findings::kMostListed) break;
      if (last || problem.repaired) outcome().problems.push_back({problem.what, !last});
    }
    if (!last) return;
    outcome().lost_files.insert(tree.lost_files.begin(), tree.lost_files.end());
    if (repair_) context_.store.log().commit();
    unswept_ = context_.members.list();
    std::ranges::reverse(unswept_);
    phase_ = Phase::strays;
  }

  void check_strays(const MemberStatus& disk) {
    const DiskId id = disk.member.id;
    if (!context_.members.disk(id)) return;
    const bool expected = !disk.takes_writes() || context_.store.mender().needs_sweep(id);
    try {
      const Strays strays = context_.store.mender().sweep(id, repair_ && disk.takes_writes());
      if (strays.kept > 0) {
        outcome().notes.push_back(fmt::format(
            "{} keeps {} that lost metadata may have named. Once nothing is missed, 'mendfs "
            "fsck --repair --accept-loss' frees that space.",
            disk.member.path, counted(strays.kept, "shard")));
      }
      for (const std::string& name : strays.paths) {
        if (expected) break;
        findings_.add(fmt::format("{} on {} belongs to no stripe", name, disk.member.path),
                      repair_);
      }
    } catch (const Error& error) {
      if (is_shortage(error.code())) throw;
      findings_.add(fmt::format("cannot list the shards on {}: {}", disk.member.path, error.what()),
                    false);
    }
  }

  void finish() {
    phase_ = Phase::done;
    if (const auto began = outcome().resumed_from) {
      outcome().notes.push_back(
          fmt::format("This check resumed the one begun at {}. It kept the verdict on {}, whose "
                      "files had not changed since they were found sound.",
                      format_time(*began), counted(stripes_ ? stripes_->skipped() : 0, "stripe")));
    }
    const Scrub scrub{
        .time = static_cast<uint64_t>(context_.members.options().time->unix_seconds()),
        .errors = outcome().errors - findings_.evident(),
        .repaired = outcome().repaired};
    context_.logbook.record(scrub);
    bookmark_.remove();
    if (context_.store.meta().writable()) context_.logbook.save();
    if (repair_) context_.store.log().commit();
    if (scrub.errors > 0) {
      context_.announce({.kind = Event::Kind::damage_found,
                         .message = fmt::format("A scrub found {}, and repaired {}.",
                                                counted(scrub.errors, "error"), scrub.repaired)});
    }
    if (const uint64_t left = outcome().errors - outcome().repaired; left > 0) {
      outcome().shortfall = fmt::format("It left {}.", counted(left, "error"));
    }
  }

  const JobContext& context_;
  std::atomic<bool> asked_;
  Findings findings_{outcome()};
  Bookmark bookmark_;
  bool repair_;
  std::atomic<bool> repair_wanted_;
  Phase phase_ = Phase::disks;
  std::exception_ptr failure_;  // From a pause, for the next step to throw.
  std::future<ReplicaReport> replicas_;
  std::unique_ptr<StripeCheck> stripes_;
  std::unique_ptr<TreeCheck> tree_;
  int tree_passes_ = 0;
  std::vector<MemberStatus> unswept_;  // The next is last.
};

}  // namespace

std::shared_ptr<Job> start_fsck(const JobContext& context, bool repair, RateLimit limit) {
  const auto running = std::static_pointer_cast<FsckJob>(context.jobs.find(JobKind::fsck));
  if (running && !running->join(repair)) {
    fail(EBUSY, "a check without --repair is running: try again when it has ended");
  }
  return context.jobs.start(
      JobKind::fsck, [&] { return std::make_shared<FsckJob>(context, repair, true); }, limit);
}

void resume_fsck(const JobContext& context) {
  const MutexLock lock(context.reshaping);
  if (context.jobs.find(JobKind::fsck) || !Bookmark::awaits_mount(context)) return;
  context.jobs.start(JobKind::fsck,
                     [&] { return std::make_shared<FsckJob>(context, false, false); });
}

}  // namespace mendfs
