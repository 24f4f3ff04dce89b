#include "fs/control/transfers.h"

#include <poll.h>
#include <unistd.h>

#include <chrono>
#include <nlohmann/json.hpp>
#include <string>
#include <utility>
#include <vector>

#include "base/error.h"
#include "base/text.h"
#include "fs/disk/label.h"
#include "fs/pool/parts.h"
#include "fs/transfer/inbox.h"
#include "fs/transfer/send.h"
#include "fs/tree/history/advice.h"
#include "fs/tree/history/snapshots.h"

namespace mendfs {
namespace {

constexpr std::chrono::milliseconds kTransferPulse{200};

// One end of a stream, which keeps asking whether the transfer is still wanted.
class StreamEnd {
 public:
  StreamEnd(const char* job, int fd, const ProgressCallback& progress)
      : job_(job), fd_(fd), progress_(progress) {}

  [[nodiscard]] TransferWatch watch() {
    return [this](uint64_t done, uint64_t total) {
      done_ = done;
      total_ = total;
      pulse();
    };
  }

  void write(Bytes bytes) {
    while (!bytes.empty()) {
      const ssize_t written = ::write(fd_, bytes.data(), bytes.size());
      if (written > 0) {
        bytes = bytes.subspan(static_cast<size_t>(written));
      } else if (errno == EAGAIN || errno == EINTR) {
        await(POLLOUT);
      } else {
        fail_errno("cannot write the stream");
      }
    }
  }

  size_t read(MutableBytes into) {
    for (;;) {
      await(POLLIN);
      const ssize_t got = ::read(fd_, into.data(), into.size());
      if (got >= 0) return static_cast<size_t>(got);
      if (errno != EAGAIN && errno != EINTR) fail_errno("cannot read the stream");
    }
  }

 private:
  void await(short events) {
    pollfd waiting{.fd = fd_, .events = events};
    do {
      pulse();
    } while (::poll(&waiting, 1, static_cast<int>(kTransferPulse.count())) <= 0);
  }

  void pulse() {
    if (!progress_ || Clock::now() < next_pulse_) return;
    next_pulse_ = Clock::now() + kTransferPulse;
    if (!progress_({{"job", job_}, {"done_bytes", done_}, {"total_bytes", total_}})) {
      fail(EINTR, "the {} was interrupted", job_);
    }
  }

  const char* job_;
  int fd_;
  const ProgressCallback& progress_;
  uint64_t done_ = 0;
  uint64_t total_ = 0;
  Clock::time_point next_pulse_;
};

std::string word_at(const Json& request, const char* key) {
  const Json value = request.value(key, Json(""));
  if (!value.is_string()) fail(EBADMSG, "bad request: \"{}\" must be a string", key);
  return value.get<std::string>();
}

void serve_send(Pool::Parts& pool, const Json& request, StreamEnd out, Json& result) {
  const SendRequest what{word_at(request, "snapshot"), word_at(request, "from"),
                         word_at(request, "resume")};
  if (pool.tree.snapshots().find(what.snapshot).incomplete) {
    result["notes"].push_back(
        fmt::format("'{}' may have lost files along with the pool's metadata.", what.snapshot));
  }
  const uint64_t bytes = send_snapshot(
      pool.tree, what, [&](Bytes part) { out.write(part); }, out.watch());
  result["bytes"] = bytes;
  result["message"] = fmt::format("Sent '{}' in {}.", what.snapshot, format_size(bytes));
}

std::string resume_advice(const UnfinishedReceive& left) {
  return fmt::format("What has arrived is kept. To go on: mendfs send POOL {} --resume {}",
                     shell_word(left.name), left.token);
}

void serve_receive(Pool::Parts& pool, StreamEnd in, Json& result) {
  result.update({{"snapshots", Json::array()}, {"resume_token", nullptr}});
  const auto accepted = [&] {
    const MutexLock lock(pool.reshaping);
    pool.start_writing();
    if (!pool.members->has_read_feature(kSnapshotsFeature)) {
      result["notes"].push_back(kOlderReleasesRefuse);
    }
  };
  FrameReader frames([&](MutableBytes into) { return in.read(into); });
  std::string names;
  try {
    while (frames.start_stream()) {
      const Snapshot snapshot = pool.inbox->receive(frames, in.watch(), accepted);
      result["snapshots"].push_back(snapshot.name);
      names += fmt::format("{}'{}'", names.empty() ? "" : ", ", snapshot.name);
    }
  } catch (const Error& error) {
    std::string message = error.what();
    if (!names.empty()) message = fmt::format("received {}, but then: {}", names, message);
    if (const auto* interrupted = dynamic_cast<const InterruptedReceive*>(&error)) {
      result["resume_token"] = interrupted->left.token;
      message += ". " + resume_advice(interrupted->left);
    }
    // Else nothing would free the space before the next mount.
    while (error.code() == EPROTO && !pool.options.upkeep && pool.writable() &&
           pool.tree.snapshots().tidy()) {
    }
    throw Error(error.code(), message);
  }
  if (names.empty()) fail(EBADMSG, "the input is empty: it must be a stream of 'mendfs send'");
  result["bytes"] = frames.bytes_read();
  result["message"] = fmt::format("Received {} in {}.", names, format_size(frames.bytes_read()));
  for (const UnfinishedReceive& left : pool.inbox->unfinished()) {
    if (left.running) continue;
    result["notes"].push_back(fmt::format(
        "An unfinished receive of '{}' still takes space: see 'mendfs status'.", left.name));
  }
}

}  // namespace

bool is_transfer(const Json& request) {
  const auto verb = request.find("verb");
  return verb != request.end() && (*verb == "send" || *verb == "receive");
}

Json serve_transfer(Pool::Parts& pool, const Json& request, const ProgressCallback& progress,
                    const StreamOpener& open) {
  Json result{{"exit_status", 0}, {"notes", Json::array()}};
  try {
    if (!open) fail(EBADMSG, "bad request: it has no stream");
    if (request.at("verb") == "send") {
      serve_send(pool, request, {"send", open(), progress}, result);
    } else {
      serve_receive(pool, {"receive", open(), progress}, result);
    }
  } catch (const std::exception& error) {
    result.update({{"exit_status", 2}, {"error", error.what()}});
  }
  return result;
}

Json describe_receives(Pool::Parts& pool) {
  Json list = Json::array();
  std::vector<UnfinishedReceive> unfinished;
  try {
    unfinished = pool.inbox->unfinished();
  } catch (const Error&) {
    return list;  // The rest of the status says what is wrong with the metadata.
  }
  for (const UnfinishedReceive& left : unfinished) {
    list.push_back({{"snapshot", left.name},
                    {"from", left.base.empty() ? Json() : Json(left.base)},
                    {"resume_token", left.token},
                    {"running", left.running}});
  }
  return list;
}

}  // namespace mendfs
