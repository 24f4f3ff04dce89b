#include "fs/pool/compress.h"

#include <algorithm>
#include <cerrno>
#include <cmath>

#include "base/error.h"
#include "base/text.h"
#include "fs/disk/label.h"

namespace mendfs {
namespace {

// Nothing unless compression is off.
RunTotals unwanted_runs(Pool::Parts& pool) {
  const View view(*pool.meta);
  return load_compression(view) ? RunTotals{} : load_run_totals(view);
}

// Shared runs count once for each holder in the sums, but are all among the live bytes.
double saved_bytes(const RunTotals& totals, const Space& space) {
  if (totals.stored_bytes == 0 || totals.file_bytes < totals.stored_bytes) return 0;
  return static_cast<double>(std::min(totals.stored_bytes, space.live_bytes)) *
         static_cast<double>(totals.file_bytes - totals.stored_bytes) /
         static_cast<double>(totals.stored_bytes);
}

}  // namespace

void format_compression(MetaStore& meta, Compression how) {
  meta.members().add_read_feature(kCompressionFeature);
  Txn(meta).put(compression_key(), how.text());
}

std::string check_compression(std::string_view value) { return Compression::parse(value).text(); }

std::optional<std::string> prepare_compression(Pool::Parts& pool, std::string_view value) {
  if (load_compression(View(*pool.meta)).text() == value) return std::nullopt;
  const bool first = pool.members->add_read_feature(kCompressionFeature);
  std::string note = first ? "Releases without compression now refuse the pool." : "";
  if (pool.store.log().space().live_bytes > 0) {
    Txn txn(*pool.meta);
    note_unconverted(txn);
    (note += first ? " " : "") += "Old data stays as it is until 'mendfs convert' rewrites it.";
  }
  return note.empty() ? std::nullopt : std::optional(note);
}

void apply_compression(Pool::Parts& pool, std::string_view value) {
  pool.tree.set_compression(Compression::parse(value));
}

bool needs_recompression(Pool::Parts& pool) {
  if (is_unconverted(View(*pool.meta))) return true;
  // Compaction may have taken runs out of an earlier conversion's way.
  return unwanted_runs(pool).file_bytes > 0 && pool.store.table().census().other_code_stripes == 0;
}

void note_recompression(Pool::Parts& pool) {
  Txn txn(*pool.meta);
  note_converted(txn);
}

void check_room_to_decompress(Pool::Parts& pool) {
  const Space space = pool.store.log().space();
  const auto growth = static_cast<uint64_t>(saved_bytes(unwanted_runs(pool), space));
  if (growth <= space.free_bytes) return;
  fail(ENOSPC,
       "without compression the data needs {} more, and {} is free: set compress again, add a "
       "disk, or delete files",
       format_size(growth), format_size(space.free_bytes));
}

std::string decompression_shortfall(Pool::Parts& pool) {
  const uint64_t left = unwanted_runs(pool).file_bytes;
  if (left == 0) return {};
  return fmt::format("{} of files is still compressed. Run this again when there is room.",
                     format_size(left));
}

CompressionReport report_compression(Pool::Parts& pool, const Space& space) {
  CompressionReport report;
  if (!pool.members->has_read_feature(kCompressionFeature)) return report;
  try {
    const View view(*pool.meta);
    report = {load_compression(view).text(), load_run_totals(view)};
  } catch (const Error&) {
    // Status must still give its verdict when no metadata can be read.
    if (!pool.meta->has_gaps()) throw;
  }
  if (space.live_bytes > 0) {
    const double gain = saved_bytes(report.totals, space) / static_cast<double>(space.live_bytes);
    report.ratio = std::round(100 * (1 + gain)) / 100;
  }
  return report;
}

}  // namespace mendfs
