#include "fs/bucket/staging.h"

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <system_error>
#include <utility>

#include "base/error.h"

namespace mendfs {
namespace {

constexpr uint64_t kMostStagedInMemory = 256 * kKiB;

std::string staging_folder() {
  const char* chosen = ::secure_getenv("TMPDIR");
  return chosen != nullptr && *chosen == '/' ? chosen : "/var/tmp";
}

// Its ENOSPC or EROFS must not pass for the bucket's.
[[noreturn]] void fail_to_stage() {
  const int code = errno;
  fail(is_shortage(code) ? code : EIO, "cannot prepare an upload in {}: {}", staging_folder(),
       std::generic_category().message(code));
}

}  // namespace

void Staging::resize(uint64_t size) {
  if (!file_ && size > kMostStagedInMemory) {
    std::string path = staging_folder() + "/mendfs-upload.XXXXXX";
    file_ = Descriptor(::mkostemp(path.data(), O_CLOEXEC));
    if (!file_) fail_to_stage();
    ::unlink(path.c_str());
    write(0, as_bytes(std::exchange(memory_, {})));
  }
  if (!file_) {
    memory_.resize(size);
  } else if (::ftruncate(file_.get(), static_cast<off_t>(size)) != 0) {
    fail_to_stage();
  }
  size_ = size;
}

void Staging::write(uint64_t offset, Bytes bytes) {
  if (offset + bytes.size() > size_) resize(offset + bytes.size());
  if (!file_) {
    memory_.replace(offset, bytes.size(), as_text(bytes));
    return;
  }
  while (!bytes.empty()) {
    const ssize_t done = TEMP_FAILURE_RETRY(
        ::pwrite(file_.get(), bytes.data(), bytes.size(), static_cast<off_t>(offset)));
    if (done <= 0) fail_to_stage();
    offset += done;
    bytes = bytes.subspan(done);
  }
}

size_t Staging::read(uint64_t offset, MutableBytes into) const {
  const size_t size = std::min<uint64_t>(into.size(), size_ - std::min(size_, offset));
  if (!file_ && size > 0) std::memcpy(into.data(), &memory_[offset], size);
  for (size_t got = 0; file_ && got < size;) {
    const ssize_t done = TEMP_FAILURE_RETRY(
        ::pread(file_.get(), &into[got], size - got, static_cast<off_t>(offset + got)));
    if (done <= 0) fail_to_stage();
    got += done;
  }
  return size;
}

Payload Staging::payload() const {
  return {size_, [this](uint64_t offset, MutableBytes into) { (void)read(offset, into); }};
}

}  // namespace mendfs
