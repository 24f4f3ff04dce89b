#include "fs/tree/compression.h"

#include <lz4.h>
#include <zstd.h>

#include <array>
#include <cerrno>
#include <memory>
#include <new>

#include "base/error.h"

namespace mendfs {
namespace {

constexpr uint8_t kDefaultZstdLevel = 3;
// The higher ones only add windows that are larger than any run.
constexpr uint8_t kMostZstdLevel = 19;
constexpr std::string_view kZstdMagic = "\x28\xb5\x2f\xfd";

// Making a context costs more than a run does.
template <typename Context, Context* (*create)(), size_t (*destroy)(Context*)>
Context* context_of_thread() {
  thread_local std::unique_ptr<Context, size_t (*)(Context*)> context(nullptr, destroy);
  if (!context) context.reset(create());
  return context.get();
}

char* chars_of(MutableBytes bytes) { return reinterpret_cast<char*>(bytes.data()); }

}  // namespace

Compression Compression::parse(std::string_view text) {
  for (const Method method : {Method::none, Method::lz4, Method::zstd}) {
    const uint8_t most = method == Method::zstd ? kMostZstdLevel : 0;
    for (uint8_t level = 0; level <= most; ++level) {
      if (const Compression each{method, level}; each.text() == text) return each;
    }
  }
  fail(EINVAL, "'{}' is no method of compression: use off, lz4, zstd, or zstd:1 to zstd:{}", text,
       kMostZstdLevel);
}

std::string Compression::text() const {
  if (method != Method::zstd) return method == Method::lz4 ? "lz4" : "off";
  return level == 0 ? "zstd" : fmt::format("zstd:{}", level);
}

bool looks_compressible(Bytes data) {
  constexpr size_t kSpots = 32;
  constexpr size_t kSpotBytes = 16;
  // Random bytes give 511 equal pairs, give or take 23.
  constexpr uint32_t kMostRandomPairs = 620;
  if (data.size() < 2 * kSpots * kSpotBytes) return true;
  // An odd stride does not keep meeting one field of records whose size is a power of two.
  const size_t stride = (data.size() / kSpots - kSpotBytes - 1) | 1;
  std::array<uint16_t, 256> table{};
  uint16_t* const seen = table.data();
  uint32_t pairs = 0;
  for (size_t spot = 0; spot < kSpots; ++spot) {
    const uint8_t* const bytes = data.data() + spot * stride;
    for (size_t i = 0; i < kSpotBytes; ++i) pairs += seen[bytes[i]]++;
  }
  return pairs > kMostRandomPairs;
}

size_t compress_run(Compression how, Bytes data, MutableBytes into) {
  require(how && data.size() <= kMaxRunBytes && into.size() <= kMaxRunBytes);
  if (how.method == Method::lz4) {
    return LZ4_compress_default(as_text(data).data(), chars_of(into), static_cast<int>(data.size()),
                                static_cast<int>(into.size()));
  }
  auto* context = context_of_thread<ZSTD_CCtx, ZSTD_createCCtx, ZSTD_freeCCtx>();
  if (context == nullptr) return 0;
  const size_t length =
      ZSTD_compressCCtx(context, into.data(), into.size(), data.data(), data.size(),
                        how.level == 0 ? kDefaultZstdLevel : how.level);
  return ZSTD_isError(length) != 0 ? 0 : length;
}

void decode_run(Method method, Bytes run, MutableBytes into) {
  require(run.size() <= kMaxRunBytes && into.size() <= kMaxRunBytes);
  bool whole = false;
  if (method == Method::lz4) {
    const auto wanted = static_cast<int>(into.size());
    whole = LZ4_decompress_safe(as_text(run).data(), chars_of(into), static_cast<int>(run.size()),
                                wanted) == wanted;
  } else if (method == Method::zstd && as_text(run).starts_with(kZstdMagic) &&
             ZSTD_findFrameCompressedSize(run.data(), run.size()) == run.size()) {
    // With one frame of today's format, the library allocates nothing.
    auto* context = context_of_thread<ZSTD_DCtx, ZSTD_createDCtx, ZSTD_freeDCtx>();
    if (context == nullptr) throw std::bad_alloc();
    whole = ZSTD_decompressDCtx(context, into.data(), into.size(), run.data(), run.size()) ==
            into.size();
  }
  if (!whole) fail(EIO, "a compressed run is damaged");
}

}  // namespace mendfs
