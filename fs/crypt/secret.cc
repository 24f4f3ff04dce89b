#include "fs/crypt/secret.h"

#include <sodium.h>

#include <algorithm>
#include <atomic>
#include <new>

#include "base/error.h"
#include "base/log.h"

namespace mendfs {
namespace {

void start_sodium() {
  static const bool started = sodium_init() >= 0;
  if (!started) fail(EIO, "libsodium cannot start");
}

}  // namespace

Secret::Secret(size_t size) : size_(size) {
  start_sodium();
  // The memory ends at a guard page, so its size decides how it is aligned.
  const size_t room = round_up(size + 1, 16);
  memory_.reset(static_cast<uint8_t*>(sodium_malloc(room)));
  if (!memory_) throw std::bad_alloc();
  static std::atomic<bool> warned = false;
  if (sodium_mlock(memory_.get(), room) != 0 && !warned.exchange(true)) {
    log_warning("warning: keys cannot be kept out of swap: raise the limit of `ulimit -l`");
  }
  std::ranges::fill(span(), 0);
}

Secret::Secret(Bytes bytes) : Secret(bytes.size()) { std::ranges::copy(bytes, memory_.get()); }

Secret Secret::random(size_t size) {
  Secret secret(size);
  randombytes_buf(secret.memory_.get(), size);
  return secret;
}

void Secret::shorten(size_t size) { size_ = std::min(size_, size); }

void Secret::Release::operator()(uint8_t* memory) const { sodium_free(memory); }

std::string random_bytes(size_t size) {
  start_sodium();
  std::string bytes(size, 0);
  randombytes_buf(bytes.data(), size);
  return bytes;
}

}  // namespace mendfs
