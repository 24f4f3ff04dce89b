#include "tools/print/prometheus.h"

#include <fmt/format.h>

#include <nlohmann/json.hpp>

#include "base/text.h"

namespace mendfs {
namespace {

using Json = nlohmann::json;

std::string label(std::string_view name, const std::string& value) {
  std::string text = fmt::format(",{}=\"", name);
  for (const char c : printable(value)) {
    if (c == '\\' || c == '"') text += '\\';
    text += c;
  }
  return text + '"';
}

class Metrics {
 public:
  explicit Metrics(const std::string& pool_id) : pool_(label("pool", pool_id).substr(1)) {}

  // A metric's samples must follow its declaration, all together.
  Metrics& declare(std::string_view name, std::string_view help) {
    name_ = fmt::format("mendfs_{}", name);
    text_ += fmt::format("# HELP {0} {1}\n# TYPE {0} {2}\n", name_, help,
                         name.ends_with("_total") ? "counter" : "gauge");
    return *this;
  }
  void sample(const Json& value, const std::string& labels = "") {
    const Json number = value.is_boolean() ? Json(value == true ? 1 : 0) : value;
    if (number.is_number())
      text_ += fmt::format("{}{{{}{}}} {}\n", name_, pool_, labels, number.dump());
  }
  // One sample for each key of the object.
  void samples(const Json& object, std::string_view key_label, const std::string& labels = "") {
    for (const auto& [key, value] : object.items()) sample(value, labels + label(key_label, key));
  }
  [[nodiscard]] const std::string& text() const { return text_; }

 private:
  std::string pool_;
  std::string name_;
  std::string text_;
};

void add_pool(Metrics& metrics, const Json& status) {
  metrics.declare("info", "The pool's code and mount point.")
      .sample(1, label("code", status.at("code")) +
                     label("mountpoint", status.value("mountpoint", "")));
  metrics.declare("healthy", "1 unless the pool needs attention.")
      .sample(status.at("exit_status") == 0);
  metrics.declare("state", "1 for the pool's state.");
  for (const char* state : {"healthy", "degraded", "rebuilding", "damaged"}) {
    metrics.sample(status.at("state") == state, label("state", state));
  }
  metrics.declare("can_lose_disks", "Further disks that may be lost.")
      .sample(status.at("can_lose"));
  const Json& space = status.at("space");
  metrics.declare("size_bytes", "Capacity for file data.").sample(space.at("total_bytes"));
  metrics.declare("free_bytes", "File data that can still be written.")
      .sample(space.at("free_bytes"));
  metrics.declare("live_bytes", "File data held.").sample(space.at("live_bytes"));
  metrics.declare("dead_bytes", "Deleted data not yet reclaimed.").sample(space.at("dead_bytes"));
  metrics.declare("stripes", "Stripes, by kind.").samples(status.at("stripes"), "kind");
  metrics.declare("metadata_replicas", "Metadata replicas.")
      .sample(status.at("metadata").at("replicas"));
  const Json& scrub = status.at("last_scrub");
  metrics.declare("last_scrub_timestamp_seconds", "When the last scrub ended, or 0.")
      .sample(scrub.is_null() ? Json(0) : scrub.at("time"));
  metrics.declare("last_scrub_errors", "Errors that the last scrub found.")
      .sample(scrub.is_null() ? Json(0) : scrub.at("errors"));
}

void add_compression(Metrics& metrics, const Json& compression) {
  if (compression.is_null()) return;
  metrics.declare("compression_ratio", "File data, over the room that it takes.")
      .sample(compression.at("ratio"));
  metrics.declare("compressed_file_bytes", "File data that is compressed.")
      .sample(compression.at("file_bytes"));
  metrics.declare("compressed_stored_bytes", "The room that it takes.")
      .sample(compression.at("stored_bytes"));
}

void add_ssds(Metrics& metrics, const Json& ssds) {
  if (ssds.is_null()) return;
  metrics.declare("ssd_replicas", "Metadata replicas on SSDs.").sample(ssds.at("replicas"));
  metrics.declare("ssd_at_risk", "1 if the loss of all SSDs at once would lose changes.")
      .sample(ssds.at("at_risk"));
  const Json& since = ssds.at("at_risk_since");
  metrics.declare("ssd_at_risk_since_timestamp_seconds", "It would lose those after this, or 0.")
      .sample(since.is_null() ? Json(0) : since);
  metrics.declare("ssd_at_risk_bytes", "File data that those changes wrote.")
      .sample(ssds.at("at_risk_bytes"));
}

void add_snapshots(Metrics& metrics, const Json& snapshots) {
  if (snapshots.is_null()) return;
  metrics.declare("snapshots", "Snapshots.").sample(snapshots.at("count"));
  metrics.declare("snapshot_bytes", "File data that snapshots hold and live files do not.")
      .sample(snapshots.at("held_bytes"));
}

// A replaced disk and its successor may have one path.
std::string disk_labels(const Json& disk) {
  return label("disk", disk.at("id").dump()) + label("path", disk.at("path"));
}

void add_disks(Metrics& metrics, const Json& disks) {
  const auto add = [&](const char* name, const char* help, const char* key) {
    metrics.declare(name, help);
    for (const Json& disk : disks) metrics.sample(disk.at(key), disk_labels(disk));
  };
  metrics.declare("disk_online", "0 if the disk is missing.");
  for (const Json& disk : disks) metrics.sample(disk.at("state") != "missing", disk_labels(disk));
  metrics.declare("disk_ailing", "1 for what is wrong with a disk that is there.");
  for (const Json& disk : disks) {
    for (const char* ailment : {"read-only", "slow", "full"}) {
      metrics.sample(disk.value("ailment", "") == ailment,
                     disk_labels(disk) + label("ailment", ailment));
    }
  }
  add("disk_size_bytes", "Size of the disk's filesystem.", "total_bytes");
  add("disk_free_bytes", "Free space of the disk's filesystem.", "free_bytes");
  add("disk_shard_bytes", "Shards that the disk holds.", "shard_bytes");
  metrics.declare("disk_errors_total", "Errors on the disk, and those healed.");
  for (const Json& disk : disks) metrics.samples(disk.at("errors"), "kind", disk_labels(disk));
}

void add_buckets(Metrics& metrics, const Json& buckets) {
  if (buckets.empty()) return;
  const auto add = [&](const char* name, const char* help, const char* key) {
    metrics.declare(name, help);
    for (const Json& one : buckets) metrics.sample(one.at(key), label("path", one.at("path")));
  };
  add("bucket_requests_total", "Requests to the bucket since the mount.", "requests");
  add("bucket_sent_bytes_total", "Bytes sent to the bucket since the mount.", "bytes_sent");
  add("bucket_received_bytes_total", "Bytes received from it since the mount.", "bytes_received");
}

void add_jobs(Metrics& metrics, const Json& jobs) {
  const auto add = [&](const char* name, const char* help, const char* key) {
    metrics.declare(name, help);
    // Prometheus keeps the label "job" for itself.
    for (const Json& job : jobs) metrics.sample(job.at(key), label("kind", job.at("job")));
  };
  add("job_done_bytes", "Work that a running job has done.", "done_bytes");
  add("job_size_bytes", "All the work of a running job.", "total_bytes");
  add("job_remaining_seconds", "Estimated time left.", "seconds_left");
}

}  // namespace

std::string prometheus_metrics(const Json& status) {
  Metrics metrics(status.at("pool_id").get<std::string>());
  const bool locked = status.at("state") == "locked";
  if (locked || status.value("encrypted", false)) {
    metrics.declare("locked", "1 if only the disks are known, for want of the key.").sample(locked);
  }
  if (!locked) add_pool(metrics, status);
  add_compression(metrics, status.value("compression", Json()));
  add_ssds(metrics, status.value("ssds", Json()));
  add_snapshots(metrics, status.value("snapshots", Json()));
  add_disks(metrics, status.at("disks"));
  add_buckets(metrics, status.value("buckets", Json::array()));
  add_jobs(metrics, status.value("jobs", Json::array()));
  return metrics.text();
}

}  // namespace mendfs
