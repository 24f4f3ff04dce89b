#include "fs/control/service.h"

#include <cerrno>
#include <nlohmann/json.hpp>

#include "base/error.h"
#include "base/text.h"
#include "fs/control/key_service.h"
#include "fs/control/message.h"
#include "fs/control/snapshot_requests.h"
#include "fs/control/status.h"
#include "fs/control/traffic.h"
#include "fs/control/transfers.h"
#include "fs/disk/label.h"
#include "fs/disk/remote.h"
#include "fs/jobs/queries.h"
#include "fs/pool/reshape.h"
#include "fs/pool/settings.h"
#include "fs/pool/ssds.h"
#include "fs/pool/upgrade.h"
#include "fs/tree/history/advice.h"

namespace mendfs {
namespace {

constexpr std::chrono::milliseconds kProgressInterval{200};

constexpr int kFellShort = 1;
constexpr int kFailed = 2;
constexpr int kFsckRepaired = 1;
constexpr int kFsckErrorsLeft = 4;
constexpr int kFsckFailed = 8;
constexpr int kFsckUsage = 16;

struct Request {
  std::string verb;
  std::string pool;
  std::string disk;
  std::optional<std::string> code;
  std::vector<std::string> onto;
  Settings settings;
  Json key;
  RateLimit limit;
  bool wait = true;
  bool repair = false;
  bool spare = false;
  bool ssd = false;
  bool accept_loss = false;
  const Json* whole = nullptr;  // For a verb that reads its own fields.
};

std::string text_of(const Json& value, const char* key) {
  if (!value.is_string()) fail(EBADMSG, "bad request: \"{}\" must be a string", key);
  return value.get<std::string>();
}

std::string path_of(const Json& value, const char* key) {
  std::string path = text_of(value, key);
  if ((!path.starts_with('/') && !is_bucket(path)) || path.find('\0') != std::string::npos) {
    fail(EBADMSG, "bad request: \"{}\" must be an absolute path", key);
  }
  return path;
}

// Null if absent.
const Json& field(const Json& request, const char* key) {
  static const Json absent;
  const auto found = request.find(key);
  return found == request.end() ? absent : *found;
}

bool flag(const Json& request, const char* key, bool otherwise = false) {
  const Json& value = field(request, key);
  if (value.is_null()) return otherwise;
  if (!value.is_boolean()) fail(EBADMSG, "bad request: \"{}\" must be true or false", key);
  return value.get<bool>();
}

Request parse(const Json& json) {
  Request request{.verb = text_of(field(json, "verb"), "verb"),
                  .wait = flag(json, "wait", true),
                  .repair = flag(json, "repair"),
                  .spare = flag(json, "spare"),
                  .ssd = flag(json, "ssd"),
                  .accept_loss = flag(json, "accept_loss")};
  if (const Json& pool = field(json, "pool"); !pool.is_null()) request.pool = text_of(pool, "pool");
  if (const Json& limit = field(json, "limit"); !limit.is_null()) {
    if (!limit.is_number_unsigned() && (!limit.is_number_integer() || limit < 0)) {
      fail(EBADMSG, "bad request: \"limit\" must be a number of bytes a second");
    }
    request.limit = limit.get<uint64_t>();
  }
  // Iterating over a lone string yields that string.
  for (const Json& path : field(json, "onto")) request.onto.push_back(path_of(path, "onto"));

  if (request.verb == "add" || request.verb == "remove") {
    request.disk = path_of(field(json, "disk"), "disk");
    if (request.spare && request.ssd) fail(EBADMSG, "bad request: an SSD cannot be a spare");
    if (request.onto.size() > 1) fail(EBADMSG, "bad request: one disk goes onto one directory");
  } else if (request.verb == "convert") {
    if (const Json& code = field(json, "code"); !code.is_null())
      request.code = text_of(code, "code");
  } else if (request.verb == "key") {
    request.key = json;
  } else if (request.verb == "set") {
    for (const auto& pair : field(json, "settings").items()) {
      request.settings.emplace_back(pair.key(), text_of(pair.value(), "settings"));
    }
  } else if (request.verb == "snapshot") {
    request.whole = &json;
  } else if (request.verb != "status" && request.verb != "rebuild" && request.verb != "fsck" &&
             request.verb != "upgrade" && !is_transfer(json)) {
    fail(EBADMSG, "bad request: unknown verb \"{}\"", request.verb);
  }
  return request;
}

// Records that are gone from every member can be given up at once. An older state, or one that a
// missing disk might better, needs the user's consent, without which this is a mere check.
Undertaking begin_fsck(Pool::Parts& pool, const Request& request) {
  const MutexLock lock(pool.reshaping);
  const Lineup lineup = take_lineup(*pool.members);
  const bool hopeless =
      !pool.meta->loss().older && missing_disks(lineup).empty() && missing_ssds(lineup).empty();
  if (request.repair && (request.accept_loss || hopeless)) pool.loss_accepted = true;
  const bool repair = request.repair && pool.loss_accepted;
  if (repair && request.accept_loss) pool.members->allow_degraded();
  if (repair) pool.start_writing();
  if (repair && request.accept_loss && pool.salvaged.summary.empty()) {
    for (const auto& [id, disk] : lineup) {
      if (disk.online) pool.store.mender().stop_keeping_strays(id);
    }
  }
  return {.job = start_fsck(pool.job_context, repair, request.limit)};
}

Undertaking begin(Pool::Parts& pool, Request request) {
  Io& io = *pool.options.members.io;
  for (std::string& path : request.onto) path = io.canonical(path);
  // Whether the data fits must not depend on shards that only wait for their disks to be awake.
  if (request.verb != "fsck" && pool.writable() && pool.meta->is_on_ssds()) {
    pool.store.log().free_dead_shards();
  }
  if (request.verb == "rebuild") {
    return begin_rebuild(pool, request.onto, request.accept_loss, request.limit);
  }
  if (request.verb == "convert") return begin_convert(pool, request.code, request.limit);
  if (request.verb == "fsck") return begin_fsck(pool, request);
  const std::string disk = io.canonical(request.disk);
  if (request.verb == "add" && request.ssd) return begin_add_ssd(pool, disk, request.limit);
  if (request.verb == "add") return begin_add(pool, disk, request.spare, request.limit);
  return begin_remove(pool, disk, request.onto.empty() ? "" : request.onto[0], request.limit);
}

// False if the caller gave up first.
bool await(Pool::Parts& pool, const Job& job, const ProgressCallback& callback) {
  const bool threads = pool.options.background;
  for (;;) {
    const auto deadline = Clock::now() + kProgressInterval;
    if (!threads && pool.jobs.await_work(deadline)) pool.jobs.step();
    if (pool.jobs.await_end(job, threads ? deadline : Clock::now())) return true;
    // What runs may be a more urgent job than the one that was asked for.
    const std::vector<Progress> running = pool.jobs.progress();
    if (callback && !running.empty() && !callback(describe_progress(running.front()))) return false;
  }
}

Json rooted(const std::set<std::string>& paths) {
  Json list = Json::array();
  for (const std::string& path : paths) list.push_back("/" + path);
  return list;
}

// Empty unless a missing disk may make the lost files whole again.
std::string hope_for_files(Pool::Parts& pool, const Outcome& outcome) {
  const std::vector<MemberStatus> missing = missing_disks(take_lineup(*pool.members));
  if (missing.empty() || outcome.lost_files.empty()) return {};
  return fmt::format(
      "Parts of {} cannot be read without {}. Keep the files, bring back what is missing, and "
      "run "
      "this again.",
      counted(outcome.lost_files.size(), "file"), list_paths(missing));
}

bool only_snapshots_lost(Pool::Parts& pool, const Outcome& outcome) {
  return only_in_snapshots(pool.tree.snapshots(),
                           {outcome.lost_files.begin(), outcome.lost_files.end()});
}

Json conclude_fsck(const Outcome& outcome) {
  Json problems = Json::array();
  for (const Problem& problem : outcome.problems) {
    problems.push_back({{"what", problem.what}, {"repaired", problem.repaired}});
  }
  int status = outcome.errors == 0 ? 0 : kFsckRepaired;
  if (outcome.errors > outcome.repaired || !outcome.lost_files.empty()) status = kFsckErrorsLeft;
  const std::string clean = outcome.resumed_from
                                ? fmt::format("Found no errors, in a check that began at {}.",
                                              format_time(*outcome.resumed_from))
                                : "The pool is clean.";
  return {{"exit_status", status},
          {"resumed_from", outcome.resumed_from ? Json(*outcome.resumed_from) : Json()},
          {"message", outcome.errors == 0
                          ? clean
                          : fmt::format("Found {}, and repaired {}.",
                                        counted(outcome.errors, "error"), outcome.repaired)},
          {"errors", outcome.errors},
          {"repaired", outcome.repaired},
          {"problems", problems}};
}

Json conclude_reshape(Pool::Parts& pool, const Undertaking& undertaking, const Outcome& outcome) {
  std::string shortfall = undertaking.shortfall ? undertaking.shortfall() : "";
  // The job knows more about the cause.
  if (!shortfall.empty() && !outcome.shortfall.empty()) shortfall = outcome.shortfall;
  if (!outcome.lost_files.empty()) {
    shortfall = fmt::format("Data is lost in {}: delete or restore them, and run this again.",
                            counted(outcome.lost_files.size(), "file"));
    if (only_snapshots_lost(pool, outcome)) {
      shortfall = fmt::format("Data is lost in {}. {} Then run this again.",
                              counted(outcome.lost_files.size(), "file"), kOnlySnapshotsHurt);
    }
    if (std::string excess = excess_loss(*pool.members, pool.store); !excess.empty()) {
      shortfall = std::move(excess) + ".";
    } else if (std::string hope = hope_for_files(pool, outcome); !hope.empty()) {
      shortfall = std::move(hope);
    }
  }
  return {{"exit_status", shortfall.empty() ? 0 : kFellShort},
          {"message", shortfall.empty() ? undertaking.success : shortfall},
          {"bytes_rebuilt", outcome.bytes_rebuilt},
          {"rs_bytes_read", outcome.rs_bytes_read},
          {"bytes_rewritten", outcome.bytes_rewritten},
          {"can_lose", can_lose(*pool.members, pool.store)},
          {"code", present_code(pool.store)->spec()}};
}

// A directory that is given as new may be a member that has come back at another path.
std::vector<MemberStatus> take_back(Pool::Parts& pool, const std::vector<std::string>& paths) {
  const Lineup before = take_lineup(*pool.members);
  for (const std::string& path : paths) pool.members->look_at(path);
  // Probes seldom look for a bucket that has long been missing.
  for (const MemberStatus& disk : missing_disks(before)) {
    if (is_bucket(disk.member.path)) pool.members->look_at(disk.member.path);
  }
  pool.meta->revive();
  std::vector<MemberStatus> back;
  for (const auto& [id, disk] : take_lineup(*pool.members)) {
    if (disk.online && before.contains(id) && !before.at(id).online) back.push_back(disk);
  }
  return back;
}

// For a rebuild that has taken members back, and can do no more without the others.
Json conclude_return(Pool::Parts& pool, const std::vector<MemberStatus>& back) {
  const std::string message = fmt::format(
      "{} {} back. {} Name what is missing with --onto too, at its new path.", list_paths(back),
      back.size() == 1 ? "is" : "are", redundancy_shortfall(*pool.members, pool.store));
  Json result = conclude_reshape(pool, {}, {});
  result.update({{"exit_status", kFellShort},
                 {"message", message},
                 {"bytes_read", 0},
                 {"stripes", 0},
                 {"lost_files", Json::array()},
                 {"seconds", 0},
                 {"notes", Json::array()},
                 {"running", false}});
  return result;
}

Json serve_set(Pool::Parts& pool, const Settings& given) {
  Json result{{"exit_status", 0}, {"settings", Json::object()}, {"notes", Json::array()}};
  if (!given.empty()) result["notes"] = change_settings(pool, given);
  result["message"] = given.empty() ? "Nothing was changed." : "The settings are stored.";
  for (const auto& [name, value] : all_settings(*pool.meta)) result["settings"][name] = value;
  return result;
}

Json run_verb(Pool::Parts& pool, const Request& request, const ProgressCallback& progress) {
  // So that the answer does not depend on when the disks were last probed.
  pool.upkeep.watch();
  std::vector<MemberStatus> back;
  if (request.verb == "rebuild") back = take_back(pool, request.onto);
  if (request.verb == "status") {
    pool.auditor.run_unless_busy();
    Json status = describe_pool(pool, request.pool);
    status["receives"] = describe_receives(pool);
    return status;
  }

  if (request.verb == "key") return serve_key(pool, request.key);
  if (request.verb == "set") return serve_set(pool, request.settings);
  if (request.verb == "snapshot") return serve_snapshot(pool, *request.whole, progress);
  if (request.verb == "upgrade") {
    const auto [upgraded, message, notes] = upgrade_pool(pool);
    return {{"exit_status", 0}, {"upgraded", upgraded}, {"message", message}, {"notes", notes}};
  }

  if (request.ssd && !pool.loss_accepted && pool.members->has_read_feature(kBucketFeature)) {
    return {
        {"exit_status", 0},
        {"message", add_ssd_for_salvage(pool, pool.options.members.io->canonical(request.disk))},
        {"notes", {pool.salvaged.summary}}};
  }

  const Json traffic = describe_traffic(*pool.members);
  // A rebuild says that the pool has all its shards, so it must look.
  const std::vector<std::string> unchecked = pool.auditor.run(request.verb == "rebuild");
  Undertaking undertaking;
  try {
    undertaking = begin(pool, request);
  } catch (const Error& error) {
    if (error.code() != ENXIO || back.empty()) throw;
    return conclude_return(pool, back);
  }
  Job& job = *undertaking.job;
  const bool running = !request.wait || !await(pool, job, progress);
  if (running && request.wait && !pool.options.upkeep) {
    fail(EINTR, "interrupted: run the command again to go on");
  }
  static const Outcome nothing_yet;
  const Outcome& outcome = running ? nothing_yet : job.outcome();
  if (!outcome.failure.empty()) throw Error(EIO, outcome.failure);

  Json result = request.verb == "fsck"
                    ? conclude_fsck(outcome)
                    : conclude_reshape(pool, running ? Undertaking{} : undertaking, outcome);
  if (request.verb == "rebuild" && !unchecked.empty() && result["exit_status"] == 0) {
    result.update({{"exit_status", kFellShort}, {"message", unchecked.front()}});
  }
  std::vector<std::string> notes = undertaking.notes;
  notes.insert(notes.end(), outcome.notes.begin(), outcome.notes.end());
  if (std::string hope = hope_for_files(pool, outcome); request.verb == "fsck" && !hope.empty()) {
    notes.push_back(std::move(hope));
  } else if (request.verb == "fsck" && only_snapshots_lost(pool, outcome)) {
    notes.emplace_back(kOnlySnapshotsHurt);
  }
  result.update({{"bytes_read", outcome.bytes_read},
                 {"stripes", outcome.stripes},
                 {"lost_files", rooted(outcome.lost_files)},
                 {"seconds", job.progress().seconds},
                 {"buckets", describe_traffic(*pool.members, traffic)},
                 {"notes", notes},
                 {"running", running}});
  if (running) result["message"] = "The job goes on in the background: 'mendfs status' shows it.";
  return result;
}

Json run(Pool::Parts& pool, const Request& request, const ProgressCallback& progress) {
  try {
    return run_verb(pool, request, progress);
  } catch (const Error& error) {
    if (error.code() != ENOSPC) throw;
    const std::string advice = advice_on_held_space(pool.tree.snapshots());
    if (advice.empty()) throw;
    fail(ENOSPC, "{}. {}", error.what(), advice);
  }
}

Json with_escapes(Json result) {
  map_strings(result, escaped);
  return result;
}

// Turns whatever is thrown into a result.
Json answer(const Json& request, const std::function<Json(const Request&)>& work) {
  const bool fsck = field(request, "verb") == "fsck";
  bool understood = false;
  Json result;
  try {
    const Request parsed = parse(request);
    understood = true;
    result = work(parsed);
  } catch (const std::exception& error) {
    const int fsck_status = understood ? kFsckFailed : kFsckUsage;
    result = {{"exit_status", fsck ? fsck_status : kFailed},
              {"error", error.what()},
              {"notes", Json::array()}};
  }
  return result;
}

}  // namespace

Json serve(Pool& pool, const Json& request, const ProgressCallback& progress,
           const StreamOpener& stream) {
  if (is_transfer(request))
    return with_escapes(serve_transfer(pool.parts(), request, progress, stream));
  return with_escapes(
      answer(request, [&](const Request& parsed) { return run(pool.parts(), parsed, progress); }));
}

Json serve_unmounted(const std::vector<std::string>& paths, PoolOptions options,
                     const Json& request, const ProgressCallback& progress,
                     const StreamOpener& stream) {
  return with_escapes(answer(request, [&](Request parsed) {
    parsed.wait = true;
    options.upkeep = false;
    options.members.read_only = !changes_pool(request);
    options.accept_loss = options.accept_loss || parsed.accept_loss || options.members.read_only;
    options.thorough = parsed.verb == "fsck";
    options.salvage = options.thorough || parsed.verb == "status" ||
                      (parsed.ssd && std::ranges::all_of(paths, is_bucket));
    if (parsed.verb == "key" && options.members.read_only) {
      options.members.locked = true;
      return list_keys(*Members::open(paths, options.members), request);
    }
    std::unique_ptr<Pool> pool;
    try {
      pool = Pool::open(paths, options);
    } catch (const Error& error) {
      if (error.code() != ENOKEY || parsed.verb != "status") throw;
      options.members.locked = true;
      return describe_locked_pool(*Members::open(paths, options.members), parsed.pool);
    }
    Json result =
        is_transfer(request)
            ? serve_transfer(pool->parts(), request, progress, stream)
            : answer(request, [&](auto&) { return run(pool->parts(), parsed, progress); });
    try {
      pool->close();
    } catch (const Error&) {
      // The first failure is the one that explains.
      if (!result.contains("error")) throw;
    }
    return result;
  }));
}

bool changes_pool(const Json& request) {
  const Json& verb = field(request, "verb");
  if (verb == "key") return changes_keys(request);
  if (verb == "set") return !field(request, "settings").empty();
  if (verb == "snapshot") return changes_snapshots(request);
  return verb != "status" && verb != "send" && (verb != "fsck" || field(request, "repair") == true);
}

}  // namespace mendfs
