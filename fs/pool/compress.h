#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "fs/pool/parts.h"
#include "fs/tree/runs.h"

// What compression means to the verbs.

namespace mendfs {

// For a pool that is being created.
void format_compression(MetaStore& meta, Compression how);

// The three parts of the setting.
std::string check_compression(std::string_view value);
std::optional<std::string> prepare_compression(Pool::Parts& pool, std::string_view value);
void apply_compression(Pool::Parts& pool, std::string_view value);

// Whether a conversion has to rewrite all stripes for the sake of the setting.
bool needs_recompression(Pool::Parts& pool);
// Call once that has been committed.
void note_recompression(Pool::Parts& pool);
// Throws ENOSPC if compression is off, and the data would not fit without it.
void check_room_to_decompress(Pool::Parts& pool);
// A sentence, if compression is off and some data is still compressed.
std::string decompression_shortfall(Pool::Parts& pool);

struct CompressionReport {
  std::string setting = "off";
  RunTotals totals;
  double ratio = 1;  // Of all data, in hundredths.
};
// From counters: it scans nothing.
CompressionReport report_compression(Pool::Parts& pool, const Space& space);

}  // namespace mendfs
