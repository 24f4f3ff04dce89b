#include "fs/bucket/lease.h"

#include <fstream>
#include <sstream>

#include "base/error.h"
#include "base/log.h"
#include "base/random.h"
#include "base/wire.h"
#include "fs/bucket/signature.h"
#include "fs/disk/remote.h"

namespace mendfs {
namespace {

constexpr std::string_view kLeaseMagic = "mendfsLS";
constexpr size_t kMostHostNameBytes = 255;
// A writer changes nothing on the strength of an older renewal.
constexpr std::chrono::seconds kLeaseTrust{8};
// After this long without a renewal a writer counts as gone, and after the second if it seems to
// have died in a reboot. It may have been a clone of this machine.
constexpr int64_t kLeaseTermSeconds = 90;
constexpr int64_t kRebootTermSeconds = 12;

struct ProcessState {
  bool dying = false;
  uint64_t started = 0;
};

ProcessState state_of_process(uint32_t pid) {
  constexpr int kFieldsBetween = 18;
  std::string line;
  std::getline(std::ifstream(fmt::format("/proc/{}/stat", pid)), line);
  std::istringstream fields(line.substr(line.rfind(')') + 1));
  std::string field;
  ProcessState state{.dying = fields >> field && field == "Z"};
  for (int skipped = 0; skipped < kFieldsBetween; ++skipped) fields >> field;
  fields >> state.started;
  return state;
}

bool is_visible_from(const Host& here, const Host& there) {
  return here.boot != 0 && here.boot == there.boot && here.pid_namespace != 0 &&
         here.pid_namespace == there.pid_namespace;
}

// Its number may have gone to another process.
bool has_died(const LeaseRecord& writer) {
  const ProcessState state = state_of_process(writer.host.pid);
  return process_has_ended(writer.host.pid) || state.dying ||
         (state.started != 0 && writer.started != 0 && state.started != writer.started);
}

}  // namespace

std::string encode_lease(const LeaseRecord& record) {
  const Host& host = record.host;
  Encoder out;
  out.bytes(kLeaseMagic).u64(record.token).u64(record.serial).u8(record.closed ? 1 : 0);
  out.string(host.name.substr(0, kMostHostNameBytes));
  out.u64(host.machine).u64(host.boot).u64(host.pid_namespace).u32(host.pid).u64(record.started);
  return with_checksum(out.take());
}

LeaseRecord decode_lease(std::string_view bytes) {
  Decoder in(without_checksum(bytes, "lease"), "lease");
  in.expect(in.bytes(kLeaseMagic.size()) == kLeaseMagic);
  return {in.u64(),
          in.u64(),
          in.varint(1) != 0,
          {std::string(in.string()), in.u64(), in.u64(), in.u64(), in.u32()},
          in.u64()};
}

std::optional<int64_t> Lease::read(LeaseRecord& record) {
  std::vector<uint8_t> bytes(kBlockBytes);
  const auto fetched = client_.get(kLeaseFile, 0, bytes);
  etag_ = fetched ? fetched->etag : "";
  if (!fetched) return std::nullopt;
  // No writer stores an empty one, and the refusal of its range tells neither its tag nor its age.
  if (fetched->size == 0) {
    if (etag_.empty()) etag_ = digest_of({}).etag;
    return kLeaseTermSeconds;
  }
  try {
    record = decode_lease(as_text(Bytes(bytes).first(fetched->got)));
  } catch (const Error&) {
    record = {};
  }
  return fetched->age_seconds;
}

void Lease::inspect(bool to_write) {
  const MutexLock lock(mutex_);
  may_write_ = lost_ = gone_ = false;
  renewed_ = Clock::time_point::min();
  LeaseRecord theirs;
  const std::optional<int64_t> age = read(theirs);
  const Host here = world_->host();
  const Host& there = theirs.host;
  const bool visible = is_visible_from(here, there);
  if (age && !theirs.closed && theirs.token != token_ && !(visible && has_died(theirs))) {
    const std::string writer =
        there.pid == 0 ? "another process" : fmt::format("process {} on {}", there.pid, there.name);
    if (visible) fail(EBUSY, "{} holds {}", writer, client_.name());
    const bool rebooted = here.machine != 0 && here.machine == there.machine &&
                          here.name == there.name && here.boot != there.boot;
    const int64_t left = (rebooted ? kRebootTermSeconds : kLeaseTermSeconds) - *age;
    if (left > 0 && to_write) {
      fail(EBUSY,
           "{} is writing to {}. Unmount it there first. If that process has ended, its lease "
           "runs out in {} s",
           writer, client_.name(), left);
    }
    if (left > 0) {
      log_warning("{} has not closed {}. If it is still writing, sound files may seem damaged",
                  writer, client_.name());
    }
  }
  may_write_ = to_write;
}

void Lease::confirm(bool however_fresh) {
  const MutexLock lock(mutex_);
  refuse_if_lost();
  if (!may_write_) fail(EROFS, "{} was not opened for writing", client_.name());
  const TimeSource& time = *world_->time;
  // Only the second of these clocks goes on while the machine is suspended.
  const auto is_fresh = [&]() REQUIRES(mutex_) {
    return time.now() - kLeaseTrust < renewed_.load() &&
           std::abs(time.unix_seconds() - renewed_unix_) < kLeaseTrust.count();
  };
  if (!however_fresh && is_fresh()) return;
  const bool first = etag_.empty();
  renew(false);
  if (first) test_conditions();
  // This process may have been stopped while the answer was on its way.
  for (int again = 0; !is_fresh(); ++again) {
    if (again == 2) fail(EIO, "{} is too slow to renew its lease", client_.name());
    renew(false);
  }
}

void Lease::refuse_if_lost() const {
  if (lost_) fail(kLeaseLost, "another process has taken the lease of {}", client_.name());
  // The member may have been emptied, and must then get no write.
  if (gone_) fail(ESTALE, "the lease of {} is gone", client_.name());
}

std::optional<Clock::time_point> Lease::renewed() const {
  const Clock::time_point time = renewed_;
  return lost_ || gone_ || time == Clock::time_point::min() ? std::nullopt : std::optional(time);
}

std::optional<std::string> Lease::store(bool closed, const std::string& replaces) {
  const Host here = world_->host();
  const std::string bytes =
      encode_lease({token_, random_u64(), closed, here, state_of_process(here.pid).started});
  const Payload payload = Payload::of(bytes);
  return client_.put(kLeaseFile, payload, digest_of(payload).base64, replaces, {});
}

void Lease::renew(bool closed) {
  constexpr int kMostRounds = 8;
  for (int round = 0; round < kMostRounds; ++round) {
    const Clock::time_point asked = world_->time->now();
    const int64_t asked_unix = world_->time->unix_seconds();
    if (const auto etag = store(closed, etag_)) {
      etag_ = *etag;
      renewed_ = asked;
      renewed_unix_ = asked_unix;
      return;
    }
    const std::string expected = etag_;
    LeaseRecord found;
    gone_ = !read(found);
    // One's own is that of an attempt whose answer was lost.
    lost_ = !gone_ && found.token != token_ && etag_ != expected;
    refuse_if_lost();
  }
  fail(EIO, "{} refuses a write whose If-Match holds: the store lacks conditional writes",
       client_.name());
}

void Lease::test_conditions() {
  const std::string wrong = "\"00000000000000000000000000000000\"";
  if (!store(false, "") && !store(false, wrong)) return renew(false);
  may_write_ = false;
  renewed_ = Clock::time_point::min();
  client_.remove(kLeaseFile, {});
  fail(EIO,
       "the store of {} lacks conditional writes (If-None-Match and If-Match), which keep a second "
       "writer out",
       client_.name());
}

void Lease::release(bool erase) {
  if (!renewed()) return;
  if (erase) client_.remove(kLeaseFile, [&] { confirm(); });
  const MutexLock lock(mutex_);
  may_write_ = false;
  if (!erase) renew(true);
  renewed_ = Clock::time_point::min();
}

}  // namespace mendfs
