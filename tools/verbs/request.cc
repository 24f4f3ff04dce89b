#include "tools/verbs/request.h"

#include <atomic>
#include <csignal>

#include "base/error.h"
#include "base/log.h"
#include "base/text.h"
#include "fs/bucket/member_io.h"
#include "fs/control/message.h"
#include "tools/daemon/client.h"
#include "tools/keys/key_source.h"
#include "tools/print/progress.h"
#include "tools/print/words.h"

namespace mendfs {
namespace {

// Long enough for the exit of a process that was just killed, or for another command's status.
constexpr auto kLockWait = std::chrono::seconds(10);

std::atomic<bool> interrupted = false;

// The daemon would wait for itself, and the pool could never be mounted with that member again.
void refuse_members_inside(const DaemonClient& daemon, const Json& request) {
  Json directories = request.value("onto", Json::array());
  if (request.at("verb") == "add") directories = request.at("disk");
  // Iterating over a lone string yields that string.
  for (const Json& directory : directories) {
    const auto& path = directory.get_ref<const std::string&>();
    if (!is_stored_in(path, daemon.mount_id())) continue;
    fail(EINVAL, "{} is inside the pool itself, which is mounted at {}: name a directory on a disk",
         path, daemon.mountpoint());
  }
}

void print_escaped_json(const Json& object) {
  fmt::print("{}\n", object.dump(2, ' ', false, Json::error_handler_t::replace));
}

void print_traffic(const Json& result) {
  const auto read = result.value("bytes_read", 0.0);
  const auto rs_read = result.value("rs_bytes_read", 0.0);
  if (result.value("bytes_rebuilt", 0.0) > 0) {
    print_line(fmt::format(
        "Restored {} of shards in {}, and read {} for that.", size_at(result, "bytes_rebuilt"),
        format_duration(result.value("seconds", uint64_t{0})), size_at(result, "bytes_read")));
  }
  if (read < rs_read) {
    print_line(fmt::format("Reed-Solomon would have read {}: this was {:.0f}% of it.",
                           size_at(result, "rs_bytes_read"), 100 * read / rs_read));
  }
  if (result.value("bytes_rewritten", 0.0) > 0) {
    print_line(fmt::format("Rewrote {} of file data.", size_at(result, "bytes_rewritten")));
  }
}

}  // namespace

void catch_interrupts() {
  struct sigaction action {};
  action.sa_handler = [](int) { interrupted = true; };
  action.sa_flags = static_cast<int>(SA_RESETHAND | SA_RESTART);
  for (const int signal : {SIGINT, SIGTERM}) ::sigaction(signal, &action, nullptr);
}

bool is_interrupted() { return interrupted; }

PoolOptions command_pool_options() {
  PoolOptions options;
  options.members.io = member_io();
  options.members.lock_wait = kLockWait;
  options.members.keyholder = command_keyholder();
  options.members.memory = MemoryLimit::of_this_process();
  return options;
}

Json send_request(const Arguments& arguments, Json request) {
  if (!arguments.limit.empty()) request["limit"] = parse_size(arguments.limit);
  if (arguments.no_wait) request["wait"] = false;
  ProgressBar bar;
  const auto show = [&](const Json& progress) {
    bar.update(progress.value("job", ""), progress.value("done_bytes", uint64_t{0}),
               progress.value("total_bytes", uint64_t{0}));
    return !interrupted;
  };
  const std::vector<std::string> paths = split_members(arguments.paths);
  Json result;
  if (const auto daemon = DaemonClient::of_pool(paths)) {
    refuse_members_inside(*daemon, request);
    request["pool"] = daemon->mountpoint();
    result = daemon->call(request, show);
    result["mountpoint"] = escaped(daemon->mountpoint());
  } else {
    // Members that have moved find each other only if all are named.
    request["pool"] = join_members(paths);
    if (arguments.no_wait) log_warning("the pool is not mounted, so this command does the work");
    if (changes_pool(request)) catch_interrupts();
    result = serve_unmounted(paths, command_pool_options(), request, show);
  }
  if (result.contains("error")) fail(EIO, "{}", unescaped(result["error"].get<std::string>()));
  return result;
}

int run_job(const Arguments& arguments, const Json& request) {
  const Json result = send_request(arguments, request);
  if (!arguments.json) {
    print_traffic(result);
    print_buckets(result);
    print_lost_files(result);
  }
  return conclude(arguments, result);
}

int conclude(const Arguments& arguments, const Json& result) {
  if (arguments.json) {
    print_escaped_json(result);
  } else {
    for (const Json& note : result.value("notes", Json::array())) {
      print_line("Note: " + note.get<std::string>());
    }
    print_line(result.value("message", ""));
  }
  return result.at("exit_status");
}

void print_json(Json object) {
  map_strings(object, escaped);
  print_escaped_json(object);
}

void print_buckets(const Json& result) {
  const Json buckets = result.value("buckets", Json::array());
  if (buckets.empty()) return;
  constexpr const char* kRow = "{:>10}{:>11}{:>11}  {}";
  print_line(fmt::format(kRow, "REQUESTS", "SENT", "RECEIVED", "BUCKET"));
  for (const Json& bucket : buckets) {
    print_line(fmt::format(kRow, bucket.at("requests").dump(), size_at(bucket, "bytes_sent"),
                           size_at(bucket, "bytes_received"), bucket.value("path", "")));
  }
}

void print_lost_files(const Json& result) {
  for (const Json& path : result.value("lost_files", Json::array())) {
    print_line("lost: " + path.get<std::string>());
  }
}

std::string size_at(const Json& object, const char* key) {
  return format_size(object.value(key, uint64_t{0}));
}

}  // namespace mendfs
