#include <algorithm>

#include "base/text.h"
#include "tools/keys/key_source.h"
#include "tools/print/prometheus.h"
#include "tools/print/words.h"
#include "tools/verbs/request.h"

namespace mendfs {
namespace {

void print_field(std::string_view name, std::string_view value) {
  print_line(fmt::format("{:<12}{}", name, value));
}

std::string describe_checkpoint(const Json& metadata) {
  const Json time = metadata.value("checkpoint_time", Json());
  if (time.is_null()) return "none yet";
  return fmt::format("{}, on {}", format_time(time),
                     counted(metadata.at("checkpoint_copies"), "disk"));
}

std::string describe_ssd_loss(const Json& ssds) {
  if (ssds.at("at_risk") == false) return "nothing";
  const Json& since = ssds.at("at_risk_since");
  if (since.is_null()) return "all names, unless a hard disk that is away has a checkpoint";
  std::string text = "the changes since " + format_time(since);
  if (ssds.at("at_risk_bytes").is_null()) return text;
  return fmt::format("{}, with {} of file data", text, size_at(ssds, "at_risk_bytes"));
}

std::string describe_scrub(const Json& scrub) {
  if (scrub.is_null()) return "never";
  return fmt::format("{}, {} found, {} repaired", format_time(scrub.at("time")),
                     counted(scrub.at("errors"), "error"), scrub.at("repaired").get<uint64_t>());
}

std::string compression_in_words(const Json& compression) {
  std::string setting = compression.value("setting", "");
  if (setting == "off" && compression.at("file_bytes") == 0) return setting;
  return fmt::format("{}, ratio {:.2f}, with {} of files stored in {}", setting,
                     compression.value("ratio", 1.0), size_at(compression, "file_bytes"),
                     size_at(compression, "stored_bytes"));
}

std::string describe_job(const Json& job) {
  std::string text =
      fmt::format("{}: {} of {}, {}/s", job.value("job", ""), size_at(job, "done_bytes"),
                  size_at(job, "total_bytes"), size_at(job, "bytes_per_second"));
  const Json& left = job.at("seconds_left");
  if (left.is_number()) text += fmt::format(", {} left", format_duration(left));
  return text;
}

std::string describe_receive(const Json& receive) {
  std::string name = receive.value("snapshot", "");
  if (receive.at("running") == true) return name;
  return fmt::format("{}, interrupted. Delete it as a snapshot, or send it with --resume {}", name,
                     receive.value("resume_token", ""));
}

void print_summary(const Json& status) {
  print_field("Pool", status.value("pool_id", ""));
  print_field(
      "Mounted",
      status.value("mountpoint", "no") +
          (status.contains("mountpoint") && status.at("writable") == false ? " (read-only)" : ""));
  print_field("State", status.value("state", ""));
  if (status.at("state") == "locked") return;
  const Json& space = status.at("space");
  const Json& stripes = status.at("stripes");
  const int can_lose = status.at("can_lose");
  print_field("Code", status.value("code", ""));
  if (status.value("encrypted", false)) print_field("Encryption", status.value("cipher", ""));
  print_field("Can lose",
              can_lose < 0 ? "none: some data is unreadable" : counted(can_lose, "more disk"));
  print_field("Space", fmt::format("{} used, {} free of {}", size_at(space, "live_bytes"),
                                   size_at(space, "free_bytes"), size_at(space, "total_bytes")));
  if (const Json compression = status.value("compression", Json()); !compression.is_null()) {
    print_field("Compression", compression_in_words(compression));
  }
  if (const Json all = status.value("snapshots", Json()); all.is_object() && all["count"] != 0) {
    print_field("Snapshots", fmt::format("{}, which hold up to {} of the used space",
                                         all.at("count").dump(), size_at(all, "held_bytes")));
  }
  print_field("Stripes", fmt::format("{} in all, {} degraded, {} lost", stripes.at("total").dump(),
                                     stripes.at("degraded").dump(), stripes.at("lost").dump()));
  print_field("Metadata", fmt::format("{} of {}", status.at("metadata").at("replicas").dump(),
                                      counted(status.at("metadata").at("wanted"), "replica")));
  print_field("Checkpoint", describe_checkpoint(status.at("metadata")));
  if (const Json ssds = status.value("ssds", Json()); !ssds.is_null()) {
    print_field("SSDs", fmt::format("{} of {} with a replica. Losing all at once would lose {}",
                                    ssds.at("replicas").dump(), ssds.at("members").dump(),
                                    describe_ssd_loss(ssds)));
  }
  print_field("Last scrub", describe_scrub(status.at("last_scrub")));
  for (const Json& job : status.at("jobs")) print_field("Running", describe_job(job));
  for (const Json& receive : status.value("receives", Json::array())) {
    print_field("Receiving", describe_receive(receive));
  }
}

// The path comes last, so that a long one does not push the columns apart.
void print_disks(const Json& disks) {
  constexpr const char* kRow = "{:<9}{:>10}{:>11}{:>11}{:>6}{:>6}{:>9}{:>7}  {}";
  print_line(fmt::format(kRow, "STATE", "USED", "FREE", "SIZE", "READ", "WRITE", "CHECKSUM",
                         "HEALED", "DISK"));
  for (const Json& disk : disks) {
    const bool locked = disk.at("shard_bytes").is_null();
    const std::string used = locked ? "-" : size_at(disk, "shard_bytes");
    const auto errors = [&](const char* kind) {
      return locked ? "-" : disk.at("errors").at(kind).dump();
    };
    const bool missing = disk.at("state") == "missing";
    const std::string problem = disk.value("problem", "");
    const bool ssd = disk.value("ssd", false);
    print_line(fmt::format(kRow, disk.value("state", ""), ssd ? "SSD" : used,
                           missing ? "-" : size_at(disk, "free_bytes"),
                           missing ? "-" : size_at(disk, "total_bytes"), errors("read"),
                           errors("write"), errors("checksum"), errors("healed"),
                           disk.value("path", "")));
    if (!problem.empty()) print_line("        " + problem);
  }
}

}  // namespace

int run_status(const Arguments& arguments) {
  if (arguments.key_file.empty()) choose_key_source({}, Asking::never);
  const Json status = send_request(arguments, {{"verb", "status"}});
  if (arguments.json) return conclude(arguments, status);
  if (arguments.prometheus) {
    fmt::print("{}", prometheus_metrics(status));
    // `status --prometheus >new && mv new old` must publish bad news too.
    return 0;
  }
  print_summary(status);
  print_line();
  print_disks(status.at("disks"));
  if (!status.value("buckets", Json::array()).empty()) print_line();
  print_buckets(status);
  print_line();
  const int exit_status = conclude(arguments, status);
  const std::string next = status.value("next_command", "");
  if (!next.empty()) print_line("Next: " + next);
  return exit_status;
}

}  // namespace mendfs
