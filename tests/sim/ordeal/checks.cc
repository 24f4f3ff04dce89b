// What must hold during an ordeal, and after it.

#include <nlohmann/json.hpp>

#include "tests/sim/ordeal/ordeal.h"

namespace mendfs {
namespace {

constexpr int kFsckRepaired = 1;
constexpr auto kMostLostTime = std::chrono::minutes(15);
constexpr auto kMostLostTimeWithSsds = std::chrono::hours(24);
constexpr int kMostTicks = 2000;

const Json kCheck = {{"verb", "fsck"}};

Json repair_request(bool accept_loss) {
  return {{"verb", "fsck"}, {"repair", true}, {"accept_loss", accept_loss}};
}

// The problems that it has not repaired.
std::set<std::string> left_by(const Json& fsck) {
  std::set<std::string> left;
  for (const Json& problem : fsck.at("problems")) {
    if (problem.at("repaired") == false) left.insert(problem.at("what").get<std::string>());
  }
  return left;
}

void explain(const std::string& when, const std::function<void()>& check) {
  try {
    check();
  } catch (const Violation& violation) {
    throw Violation(fmt::format("{}: {}", when, violation.what()));
  }
}

}  // namespace

PoolOptions Ordeal::options_on(std::shared_ptr<SimIo> snapshot) const {
  PoolOptions copy = options();
  copy.members.io = std::move(snapshot);
  copy.members.disk.run_inline = true;
  copy.background = false;
  return copy;
}

Haul Ordeal::extract_now() {
  saved_changes_ = io_->counters().changes;
  const auto snapshot = io_->snapshot(setup_.synced_only);
  Haul haul = extract(paths_, options_on(snapshot));
  trace(fmt::format("  extract finds {} files. {}{}", haul.files.size(), haul.loss, haul.refusal));
  insist(snapshot->counters().changes == 0, "extract wrote to a member");
  return haul;
}

void Ordeal::check_no_worse(const std::string& what) {
  user_changes_ = user_changes_ || pool_;
  if (io_->counters().changes == saved_changes_) return;
  Haul haul = extract_now();
  explain("after " + what, [&] {
    // A writer cannot know of damage to shards that nobody has read. So the metadata that it has
    // yet to save may point at them.
    const bool blind = struck_unsaved_ || (user_changes_ && shards_struck_ && saved_.older);
    chronicle_.check_no_worse(saved_, haul, {.changes = user_changes_, .unreadable = blind});
    chronicle_.check_truth(haul, cannot_know());
  });
  saved_ = std::move(haul);
  user_changes_ = pool_ != nullptr;
  if (!pool_) struck_unsaved_ = false;
}

void Ordeal::check_names_outlive_replicas() {
  if (faults_ > 0 || hardship_) return;
  trace("on a snapshot, delete every replica and repair");
  const auto snapshot = io_->snapshot(true);
  for (const std::string& path : paths_) {
    if (unplugged_.contains(path)) continue;
    std::set<std::string> folders;
    for (const std::string& name : snapshot->files(path, "/")) {
      if (name.starts_with("meta")) folders.insert(name.substr(0, name.find('/')));
    }
    for (const std::string& folder : folders) snapshot->remove_file(path, folder);
  }
  explain(closed_ ? "with no replica after an unmount" : "with no replica after a crash", [&] {
    const PoolOptions copy = options_on(snapshot);
    const Json repair = serve_unmounted(paths_, copy, repair_request(!closed_));
    insist(repair.at("exit_status") <= kFsckRepaired, "fsck gave {}", repair.dump());
    const Json check = serve_unmounted(paths_, copy, kCheck);
    insist(check.at("exit_status") == 0, "a second fsck gave {}", check.dump());
    const auto pool = Pool::open(paths_, copy);
    insist(pool->writable(), "the pool is read-only");
    const Clock::duration lost =
        setup_.ssds > 0 ? kMostLostTimeWithSsds : Clock::duration(kMostLostTime);
    chronicle_.check_all_since(read_haul(*pool), closed_ ? clock_->now() : clock_->now() - lost);
  });
}

void Ordeal::check_loss_of_ssds() {
  if (faults_ > 0 || hardship_ || !writing()) return;
  const Json status = send({{"verb", "status"}});
  if (status.contains("error")) return;
  const Json& risk = status.at("ssds");
  const auto snapshot = io_->snapshot(true);
  int spare = tolerates_;
  for (const Json& disk : status.at("disks")) {
    if (disk.at("ssd") == true || spare-- > 0) snapshot->unplug(disk.at("path"));
  }
  Clock::duration lost{};
  if (risk.at("at_risk") == true) {
    const int64_t age = clock_->unix_seconds() - risk.at("at_risk_since").get<int64_t>();
    lost = std::min<Clock::duration>(std::chrono::seconds(age + 1), kMostLostTimeWithSsds);
  }
  explain("without the SSDs, of which status says " + risk.dump(), [&] {
    const Haul haul = extract(paths_, options_on(snapshot));
    insist(haul.refusal.empty(), "extract gave {}", haul.refusal);
    chronicle_.check_all_since(haul, clock_->now() - lost);
  });
}

bool Ordeal::has_a_hard_disk() const {
  const Json status = serve_unmounted(paths_, options_on(io_->snapshot()), {{"verb", "status"}});
  return std::ranges::any_of(status.value("disks", Json::array()), [](const Json& disk) {
    return disk.at("ssd") == false && disk.at("state") != "missing";
  });
}

Json Ordeal::fsck(bool accept_loss) {
  Json first = send(repair_request(accept_loss));
  if (first.contains("error") || hardship_) return first;
  const Json second = send(kCheck);
  if (second.value("error", "") == "the power is off") return first;
  insist(!second.contains("error"), "a second fsck gave {}", second.dump());
  insist(first.at("exit_status") > kFsckRepaired || second.at("exit_status") == 0,
         "fsck gave {}, and a second one {}", first.dump(), second.dump());
  for (const Json& problem : first.at("problems")) {
    const std::string what = problem.at("what");
    insist(problem.at("repaired") == false || !left_by(second).contains(what),
           "fsck says that it repaired this, and finds it again: {}", what);
  }
  return first;
}

void Ordeal::replace_missing_disks() {
  Json request = {{"verb", "rebuild"}, {"accept_loss", true}};
  const Json status = send({{"verb", "status"}});
  insist(!status.contains("error"), "status gave {}", status.dump());
  int missing = 0;
  for (const Json& disk : status.at("disks")) missing += disk.at("state") == "missing" ? 1 : 0;
  // Fewer directories are enough if some of the disks have a successor.
  for (int count = 0; count < missing; ++count) request["onto"].push_back(new_disk());
  while (missing-- > 0 && send(request).contains("error")) request["onto"].erase(0);
}

void Ordeal::discard_lost_files(const Json& check) {
  const auto named = check.at("lost_files").get<std::set<std::string>>();
  for (const auto& [name, snapshot] : saved_.snapshots) {
    bool lost = false;
    for (const auto& [file_name, file] : snapshot.files) {
      lost = lost || named.contains(file.path);
      insist(snapshot.incomplete || named.contains(file.path) || file.contents.unreadable.empty(),
             "fsck does not name {}", file.path);
    }
    if (lost || snapshot.incomplete) user_.delete_snapshot(pool_->tree(), name);
  }
  for (const auto& [name, file] : std::exchange(saved_, {}).files) {
    const bool lost = named.contains(file.path);
    insist(lost || file.contents.unreadable.empty(), "fsck does not name {}", file.path);
    if (lost || !chronicle_.files.contains(name)) user_.remove(pool_->tree(), file.path);
  }
  pool_->tree().sync();
  chronicle_.note_commit(clock_->now());
  saved_ = extract_now();
}

bool Ordeal::recover() {
  trace("recover");
  end_hardship();
  unmount();
  swap_.reset();
  if (!saved_.refusal.empty() || (setup_.ssds > 0 && !has_a_hard_disk())) return_disks();
  if (!saved_.refusal.empty()) return false;
  const Json repair = fsck(true);
  insist(!repair.contains("error"), "extract can open the pool, but fsck gave {}", repair.dump());
  replace_missing_disks();
  if (!unplugged_.empty()) fsck(true);
  const Json check = send(kCheck);
  insist(!check.contains("error"), "after the repair, fsck gave {}", check.dump());
  for (const std::string& what : left_by(check)) {
    insist(!check.at("lost_files").empty(), "no file is lost, but the repair has left this: {}",
           what);
    insist(!unplugged_.empty() || what.find("lost") != std::string::npos ||
               what.find("lies in no stripe") != std::string::npos,
           "the repair has left this: {}", what);
  }
  // Disks stay members for as long as lost files have bytes on them.
  mount(std::ssize(unplugged_) > tolerates_ || (!unplugged_.empty() && !left_by(check).empty()));
  insist(writing(), "the repaired pool cannot be mounted for writing");
  discard_lost_files(check);
  if (!unplugged_.empty()) send({{"verb", "rebuild"}});
  tick(kMostTicks);
  const Json last = fsck(true);
  insist(last.at("exit_status") <= kFsckRepaired, "without the lost files, fsck gave {}",
         last.dump());
  const Json status = send({{"verb", "status"}});
  insist(status.at("state") == "healthy" && status.at("can_lose") == status.at("tolerates"),
         "the pool is not whole: {}", status.dump());
  // Disks that were replaced are thrown away.
  std::erase_if(paths_, [&](const std::string& path) { return unplugged_.contains(path); });
  unplugged_.clear();
  faults_ = 0;
  rolled_back_ = shards_struck_ = false;
  create_files(1, 64 * kKiB);
  sync();
  return true;
}

}  // namespace mendfs
