#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <iterator>
#include <random>
#include <string>

#include "base/bytes.h"
#include "tests/support/seed.h"

namespace mendfs {

// Seeded choices that are the same with every standard library.
class Dice {
 public:
  explicit Dice(uint64_t seed) : random_(seed) {}

  uint64_t below(uint64_t limit) { return random_() % limit; }
  bool one_in(uint64_t count) { return below(count) == 0; }
  // From 1 to `most`, with small and large numbers about as likely.
  uint64_t spread(uint64_t most) { return 1 + below(std::max<uint64_t>(most >> below(8), 1)); }
  std::string bytes(size_t size) { return std::string(as_text(random_bytes(random_, size))); }
  // The same for files. Once asked to, it makes three in four compress to about a third.
  void make_contents_compressible() { compressible_ = true; }
  std::string contents(size_t size) {
    constexpr size_t kWord = 16;
    std::string text = bytes(size);
    if (!compressible_ || text.empty() || (text[0] & 3) == 0) return text;
    for (size_t at = kWord; at + kWord <= size; at += kWord) {
      if (at % (4 * kWord) != 0) std::memcpy(&text[at], &text[at - kWord], kWord);
    }
    return text;
  }

  template <typename Items>
  auto pick(const Items& items) {
    return *std::next(std::begin(items), static_cast<ptrdiff_t>(below(std::size(items))));
  }

 private:
  std::mt19937_64 random_;
  bool compressible_ = false;
};

}  // namespace mendfs
